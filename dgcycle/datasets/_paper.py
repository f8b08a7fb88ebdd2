"""The paper's 15 proteins, which belong to Leo Liberti's DistanceGeometry (Apache-2.0)."""

import logging
import os
import tarfile
from io import BytesIO
from pathlib import Path

import numpy as np

from dgcycle._util._arguments import one_of
from dgcycle._util._support import require
from dgcycle.errors import InputError
from dgcycle.instance import Instance

PAPER_NAMES = (
    "1guu",
    "1guu-1",
    "1guu-4000",
    "pept",
    "2kxa",
    "res_2kxa",
    "C0030pkl",
    "cassioli",
    "100d",
    "hlx_amb",
    "water",
    "3al1",
    "1hpv",
    "il2",
    "1tii",
)
"""The instances, named and ordered as in the paper's tables."""

_FILE_STEMS = {"cassioli": "cassioli-protein-130731", "hlx_amb": "helix_amber"}
_ADDRESS = (
    "https://raw.githubusercontent.com/leoliberti/DistanceGeometry/"
    "2e52bc9f88d118e0b290479e6d55f02f967e383a/"
)
_SHA256 = {
    "Matlab": "e16faedc50ba3ca58e8a5fdad2c43e1d65bdf0f6c469bb9776036f79911ce395",
    "Python": "4b7c68c97773b2831c3d3aab98ec01421debd3593cdaf4ddcb8661ad55241761",
}
_IN_MATLAB_ARCHIVE = ("pept", "2kxa", "res_2kxa", "cassioli", "hlx_amb")


def load_paper(name: str) -> Instance:
    """Load one of the paper's instances, with its true points as ``reference``.

    When the environment variable ``DGCYCLE_DATA`` is set, the files come from that folder or
    its ``paper`` subfolder, and nothing is downloaded. Otherwise an archive is downloaded once,
    checked against its SHA-256 sum and kept in the user's cache, which needs the ``datasets``
    extra.

    Parameters
    ----------
    name : str
        One of `PAPER_NAMES`, or the stem of its file, such as ``helix_amber``.
    """
    from dgcycle.io import read, read_points

    name = next((short for short, stem in _FILE_STEMS.items() if stem == name), name)
    one_of("paper instance", name, PAPER_NAMES)
    files = [f"{_FILE_STEMS.get(name, name)}_{kind}.dat" for kind in ("gph", "rlz")]
    archive = "Matlab" if name in _IN_MATLAB_ARCHIVE else "Python"
    if folder := os.environ.get("DGCYCLE_DATA"):
        graph, realization = _from_folder(Path(folder).expanduser(), files, archive)
    else:
        graph, realization = _from_archive(_downloaded(archive, files), files)
    instance = read(graph, format="ampl")
    points = read_points(realization)  # type: ignore[arg-type]
    unknown = np.full(instance.dim, np.nan)
    return Instance(
        instance.edges,
        lower=instance.lower,
        upper=instance.upper,
        dim=instance.dim,
        labels=instance.labels,
        reference=[points.get(label, unknown) for label in instance.labels],
        name=name,
    )


def _url(archive: str) -> str:
    return f"{_ADDRESS}{archive}/dat.tar.bz2"


def _from_folder(folder: Path, files: list[str], archive: str) -> list[Path | BytesIO]:
    for place in (folder / "paper", folder, folder / "dat"):
        if all((place / file).is_file() for file in files):
            return [place / file for file in files]
    raise InputError(
        f"DGCYCLE_DATA is set, but {folder / 'paper'} does not hold {' and '.join(files)}. Put "
        f"them there from the folder dat of {_url(archive)}, or unset DGCYCLE_DATA to download them"
    )


def _downloaded(archive: str, files: list[str]) -> Path:
    pooch = require("pooch", extra="datasets", purpose="Downloading the paper's instances")
    target = Path(pooch.os_cache("dgcycle")) / f"{archive}-dat.tar.bz2"
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)  # the library prints nothing
    try:
        pooch.retrieve(_url(archive), f"sha256:{_SHA256[archive]}", target.name, target.parent)
    except (OSError, ValueError) as error:
        cause = str(error) if isinstance(error, OSError) else "its checksum is wrong"
        raise InputError(
            f"could not get the paper's instances. Download {_url(archive)} (SHA-256 "
            f"{_SHA256[archive]}) and save it as {target}, or set DGCYCLE_DATA to a folder that "
            f"holds {' and '.join(files)}. The cause: {cause}"
        ) from error
    finally:
        logger.setLevel(level)
    return target


def _from_archive(path: Path, files: list[str]) -> list[Path | BytesIO]:
    """Read the members into memory, so that nothing is unpacked onto the disk."""
    wanted, found = [f"dat/{file}" for file in files], {}
    with tarfile.open(path, "r|bz2") as archive:
        for member in archive:
            name = member.name.removeprefix("./")
            if name in wanted and member.isfile() and (content := archive.extractfile(member)):
                found[name] = BytesIO(content.read())
            if len(found) == len(wanted):
                return [found[name] for name in wanted]
    raise InputError(f"{path} does not hold {' and '.join(wanted)}")
