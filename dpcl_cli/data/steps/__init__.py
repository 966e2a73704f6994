"""The five steps of `prepare`, a folder each: find, pair, read, decide, write. `stages/prepare.py` calls them."""
