"""What names and small files tell of a dataset, before any image is decoded. Start at `inventory.take_inventory`."""
