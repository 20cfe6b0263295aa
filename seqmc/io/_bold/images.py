"""Opening NIfTI images, reading them a few volumes at a time, and making others on their grid."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError

#: The number of values that are worked on at once.
BLOCK = 1 << 21
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def require_fmri() -> None:
    """Raise an ImportError that names the extra, unless its packages are installed."""
    if missing := [name for name in ("nibabel", "nilearn") if find_spec(name) is None]:
        raise ImportError(
            f"Working with NIfTI images needs {' and '.join(missing)}. Install the fmri extra: "
            "pip install 'seqmc[fmri]'."
        )


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Turn the ways in which a file fails to be read into one error that names it."""
    from nibabel.filebasedimages import ImageFileError
    from nibabel.spatialimages import HeaderDataError

    try:
        yield
    except ImageFileError:
        raise DataError(
            f"{name} is not a NIfTI image, or its header is cut short. Give a .nii or .nii.gz file."
        ) from None
    except FileNotFoundError:
        raise DataError(f"Cannot read {name}: there is no such file.") from None
    except PermissionError:
        raise DataError(f"Cannot read {name}: permission denied.") from None
    except (OSError, EOFError, ValueError, zlib.error, HeaderDataError) as error:
        detail = str(error).partition("\n")[0]
        raise DataError(f"{name} is truncated or damaged ({detail}). Copy it again.") from None


@dataclass(frozen=True)
class Scan:
    """An image whose values may still be on disk, and what messages call it."""

    image: Any
    name: str
    path: Path | None

    @classmethod
    def open(cls, source: Any, label: str) -> Scan:
        """Open a path or take an image. `label` names an image that has no file."""
        import nibabel as nib

        image: Any = source
        if isinstance(source, str | os.PathLike):
            with _reading(str(source)):
                image = nib.load(Path(source).expanduser())
        file = image.get_filename() if hasattr(image, "get_filename") else None
        name = file or label
        if not isinstance(image, nib.Nifti1Pair):
            raise DataError(
                f"{name} must be a NIfTI image or the path of one; got {type(image).__name__}."
            )
        stored: Any = image.dataobj
        if (dtype := np.dtype(stored.dtype)).kind not in "biuf":
            raise DataError(f"{name} holds values of type {dtype}, not real numbers.")
        scan = cls(image, name, Path(file) if file else None)
        if not np.isfinite(scan.affine).all() or np.linalg.det(scan.affine) == 0:
            raise DataError(f"{name} has an affine that is singular or not finite.")
        return scan

    @property
    def grid(self) -> tuple[int, ...]:
        """The three spatial dimensions."""
        return (*self.image.shape, 1, 1)[:3]

    @property
    def affine(self) -> NDArray[np.float64]:
        """The map from voxel indices to positions."""
        affine = self.image.affine
        return self.image.header.get_best_affine() if affine is None else affine

    @property
    def units(self) -> tuple[str, str]:
        """The units of space and time, as nibabel calls them."""
        from nibabel.nifti1 import unit_codes

        code = int(self.image.header["xyzt_units"])
        space, time = (unit_codes.label.get(code & bits, "unknown") for bits in (0o7, 0o70))
        return str(space), str(time)

    @property
    def voxel_mm(self) -> NDArray[np.float64]:
        """The sides of a voxel."""
        return np.linalg.norm(self.affine[:3, :3], axis=0) * _MILLIMETRES.get(self.units[0], 1.0)

    def grid_difference(self, other: Scan) -> str | None:
        """Say how this grid differs from another, if it does by more than rounding."""
        if self.grid != other.grid:
            return f"its shape is {self.grid}, not {other.grid}"
        corners = np.array([[*(np.array(self.grid) * c), 1] for c in np.ndindex(2, 2, 2)])
        moved = np.linalg.solve(other.affine, self.affine @ corners.T) - corners.T
        if (most := np.abs(moved).max()) > 0.01:
            return f"its affine differs, by up to {most:.3g} voxels"
        return None

    def values(self) -> NDArray[Any]:
        """Read the whole image."""
        with _reading(self.name):
            return np.asarray(self.image.dataobj)

    def blocks(self, skip: int = 0) -> Iterator[tuple[int, NDArray[np.float32]]]:
        """Yield the volumes of a run a few at a time, scaled, each with the index of its first.

        The first `skip` volumes are passed over, and not counted.
        """
        from nibabel.arrayproxy import ArrayProxy
        from nibabel.openers import ImageOpener

        data, file = self.image.dataobj, None
        with _reading(self.name), ExitStack() as stack:
            if isinstance(data, ArrayProxy) and isinstance(data.file_like, str):
                # Left to itself, nibabel would decompress from the start for every block.
                file = stack.enter_context(ImageOpener(data.file_like)).fobj
                layout = (data.shape, data.dtype, data.offset, data.slope, data.inter)
                data = ArrayProxy(file, layout, mmap=False)
            step = max(1, BLOCK // int(np.prod(self.grid)))
            for start in range(skip, data.shape[3], step):
                yield start - skip, np.asarray(data[..., start : start + step], dtype=np.float32)
            if file is not None:
                stream: Any = file
                stream.read(1)  # gzip compares its checksum only on reaching the end

    def blank_header(self) -> Any:
        """Return a float32 header that has this image's geometry and nothing else of it."""
        import nibabel as nib

        source, header = self.image.header, nib.Nifti1Header()
        header.set_data_dtype(np.float32)
        header.set_data_shape(self.grid)
        header.set_zooms(np.abs(source["pixdim"][1:4]))
        header.set_qform(*source.get_qform(coded=True))
        header.set_sform(*source.get_sform(coded=True))
        header.set_xyzt_units(xyz=self.units[0])
        return header
