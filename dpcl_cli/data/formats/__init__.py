"""One file for each format that `prepare folder` recognises. Each defines FORMAT, and is imported automatically."""

from importlib import import_module
from pkgutil import iter_modules

from dpcl_cli.data.annotations.interface import Format

FORMATS: list[Format] = [import_module(f"{__name__}.{module.name}").FORMAT for module in iter_modules(__path__)]
FORMAT_ENCODINGS = [encoding for each in FORMATS for encoding in each.encodings]
