set positional-arguments

python := env("PYTHON", "python3")
bin := justfile_directory() / ".venv/bin"

# List the recipes
default:
    @just --list

# Make .venv and install the project in it, unless that is up to date
setup:
    @test -x "{{ bin }}/pip" || {{ python }} -m venv .venv
    @cmp -s pyproject.toml .venv/installed || ("{{ bin }}/pip" install --editable ".[dev]" && cp pyproject.toml .venv/installed)

# Every stage on generated scenes, in runs/demo
demo: setup
    "{{ bin }}/dpcl" run --recipe demo --run runs/demo

# The tests; arguments go to pytest
test *arguments: setup
    "{{ bin }}/pytest" --numprocesses auto --maxprocesses 4 --dist loadgroup "$@"

# ruff on all code, mypy on the package
lint: setup
    "{{ bin }}/ruff" check
    "{{ bin }}/ruff" format --check
    "{{ bin }}/mypy"

# Timings and peak memory beside plain PyTorch; see --help for single items
bench *arguments: setup
    "{{ bin }}/python" -m benchmarks "$@"

# The scores of `auto` and of a plain U-Net, from the datasets in PATH; see --help for the options
scores path *arguments: setup
    "{{ bin }}/python" -m benchmarks.scores "$@"

# The three Lite0 recipes on the datasets in PATH; see --help for the options
streets path *arguments: setup
    "{{ bin }}/python" -m benchmarks.streets "$@"

# Rewrite the pages that are generated from the code
docs: setup
    "{{ bin }}/python" -m docs.generate
