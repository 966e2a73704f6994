"""Whether this torch can use this machine's GPUs, and if not, which build can."""

import os
import re
import shutil
import subprocess
import warnings

import torch

from dpcl_cli.errors import first_line

NEW_BUILD = "torch's and torchvision's build for CUDA 13.0 (cu130), as https://pytorch.org/get-started/locally/ shows"
OLD_BUILD = (
    "torch 2.14 and torchvision 0.29 for CUDA 12.6 (cu126), as https://pytorch.org/get-started/previous-versions/ "
    "shows. Later versions have no such build"
)
OLDEST_DRIVER = 525  # of any CUDA 12 build
DRIVER_FOR_CUDA_13 = 580


def is_cuda_usable() -> bool:
    with warnings.catch_warnings(action="ignore"):  # `why_unusable` says it better
        return torch.cuda.is_available()


def why_unusable() -> str | None:
    """For a machine that has a GPU, though torch finds none to use."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    with warnings.catch_warnings(action="ignore"):
        driver, is_counted = driver_version(), torch.cuda.device_count() > 0  # it counts without starting CUDA
        if driver is None and not is_counted:
            return None
        major = int(driver.partition(".")[0]) if driver else None
        if torch.version.cuda is None:
            cure = _install(major is None or major >= DRIVER_FOR_CUDA_13)
            return f"torch {torch.__version__} is built without CUDA. {cure}"
        try:
            torch.cuda.init()
            reason = "it finds no device"
        except (RuntimeError, AssertionError) as error:
            reason = first_line(error)
    is_new_build = int(torch.version.cuda.partition(".")[0]) >= 13
    if "too old" not in reason and (major is None or major >= (DRIVER_FOR_CUDA_13 if is_new_build else OLDEST_DRIVER)):
        return f"CUDA does not start ({reason}). Check `nvidia-smi` and CUDA_VISIBLE_DEVICES."
    named = f"driver {driver}" if driver else "driver"
    cause = f"The NVIDIA {named} is too old for torch's CUDA {torch.version.cuda}."
    if not is_new_build or (major and major < OLDEST_DRIVER):
        return f"{cause} Have it updated to {DRIVER_FOR_CUDA_13} or later."
    return f"{cause} {_install(False)} Or have the driver updated to {DRIVER_FOR_CUDA_13} or later."


def why_unsupported(index: int) -> str | None:
    """For a GPU that this build has no code for. Machine code serves its own generation, and PTX all later ones."""
    built = [
        (kind, int(number)) for kind, number in re.findall(r"(sm|compute)_(\d+)", " ".join(torch.cuda.get_arch_list()))
    ]
    major, minor = torch.cuda.get_device_capability(index)
    own = 10 * major + minor
    if not built or any(number <= own and (kind == "compute" or number // 10 == major) for kind, number in built):
        return None
    oldest, newest = (pick(number for _, number in built) for pick in (min, max))
    return (
        f"GPU {index} has the architecture sm_{own}, and torch {torch.__version__} is built for sm_{oldest} to "
        f"sm_{newest}. {_install(own > newest)}"
    )


def driver_version() -> str | None:
    if shutil.which("nvidia-smi") is None:
        return None
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        found = re.match(r"\d+[.\d]*", subprocess.run(query, capture_output=True, text=True, timeout=20).stdout)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return found[0] if found else None


def _install(is_new: bool) -> str:
    return f"Install {NEW_BUILD if is_new else OLD_BUILD}."
