"""The user's own images and videos on their way through a model. `image_jobs.list_jobs` is the way in."""
