set positional-arguments

python := env("PYTHON", if os_family() == "windows" { "python" } else { "python3" })
scripts := if os_family() == "windows" { "Scripts" } else { "bin" }
bin := ".venv" / scripts
lowest := env("DPCL_LOWEST_VENV", ".venv-lowest")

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

# The tests in a second environment, with the oldest versions that pyproject.toml admits
test-lowest *arguments: setup
    "{{ bin }}/uv" venv --quiet --allow-existing --python "{{ bin }}/python" "{{ lowest }}"
    "{{ bin }}/uv" pip compile --quiet --python "{{ lowest }}" --resolution lowest-direct --upgrade --no-deps --only-binary :all: --extra all --output-file "{{ lowest }}/lowest.txt" pyproject.toml
    "{{ bin }}/uv" pip install --quiet --python "{{ lowest }}" --constraints "{{ lowest }}/lowest.txt" --editable ".[dev]"
    @# An older Typer lays out the help differently. An older exporter gets NaFlex slightly wrong, so `export` refuses it.
    "{{ lowest / scripts }}/pytest" --deselect tests/test_project.py::test_generated_pages_are_current --deselect "tests/stages/test_backbones.py::test_each_family_trains_and_takes_any_size[naflexvit_base_patch16_gap]" --numprocesses auto --maxprocesses 4 --dist loadgroup "$@"

# ruff on all code, mypy on the package as each system sees it
lint: setup
    "{{ bin }}/ruff" check
    "{{ bin }}/ruff" format --check
    for system in linux darwin win32; do "{{ bin }}/mypy" --platform $system --cache-dir .mypy_cache/$system || exit; done

# Timings and peak memory beside plain PyTorch; see --help for single items
bench *arguments: setup
    "{{ bin }}/python" -m benchmarks "$@"

# The scores of `auto` and of a plain U-Net, from the datasets in PATH; see --help for the options
scores path *arguments: setup
    "{{ bin }}/python" -m benchmarks.scores "$@"

# What five labelled frames of a target add, from the datasets in PATH; see --help for the options
new-camera path *arguments: setup
    "{{ bin }}/python" -m benchmarks.new_camera "$@"

# Rewrite the pages that are generated from the code
docs: setup
    "{{ bin }}/python" -m docs.generate
