"""A small made-up FreeSurfer subject, and dipole fits with chosen draws."""

from functools import cache

import mne
import nibabel as nib
import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

import seqmc as sq
from seqmc._compat import make_result

#: The head is turned and shifted in the MRI, and the MRI in the scanner, so no frames coincide.
HEAD_TO_MRI = np.eye(4)
HEAD_TO_MRI[:3, :3] = Rotation.from_rotvec([0.2, 0.05, -0.1]).as_matrix()
HEAD_TO_MRI[:3, 3] = -HEAD_TO_MRI[:3, :3] @ [0, 0, 0.04]
TRANS = mne.Transform("head", "mri", HEAD_TO_MRI)
#: In surface RAS millimetres: a thalamus, a bright spot in the T1, and the scanner's shift.
THALAMUS, SPOT, SHIFT = np.array([[-16, 0, 0], [40, 20, 20], [7, -12, 25]])
_VOXELS = np.array([[-4, 0, 0, 96], [0, 0, 4, -96], [0, -4, 0, 96], [0, 0, 0, 1.0]])


def in_mri(points):
    """From metres in the head to millimetres in surface RAS."""
    return 1e3 * mne.transforms.apply_trans(HEAD_TO_MRI, points)


def make_subject(folder, name="made_up"):
    """The cortex is a shell of 50 to 66 mm, and its annotation has an upper and a lower half."""
    for part in ("mri/transforms", "surf", "label"):
        (folder / name / part).mkdir(parents=True)
    own = folder / name
    at = nib.affines.apply_affine(_VOXELS, np.moveaxis(np.indices((48,) * 3), 0, -1))
    radius, left = np.linalg.norm(at, axis=-1), at[..., 0] < 0
    aseg = np.where(radius < 50, np.where(left, 2, 41), np.where(left, 3, 42)) * (radius < 66)
    aseg[np.linalg.norm(at - THALAMUS, axis=-1) < 12] = 10
    t1 = 100 * (radius < 80) + 100 * (np.linalg.norm(at - SPOT, axis=-1) < 14)
    affine = _VOXELS.copy()
    affine[:3, 3] += SHIFT
    nib.save(nib.MGHImage(aseg.astype(np.int32), affine), own / "mri/aseg.mgz")
    nib.save(nib.MGHImage(t1.astype(np.uint8), affine), own / "mri/T1.mgz")
    (own / "mri/transforms/talairach.xfm").write_text(
        "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n"
        "1.05 0.02 0 -6\n0 0.95 0.2 -9\n0.01 -0.2 1.1 -20;\n"
    )
    ico = mne.surface._get_ico_surface(2)
    colours = np.array([[200, 0, 0, 0], [0, 200, 0, 0]])
    for side, x in (("lh", -33), ("rh", 33)):
        mne.write_surface(own / f"surf/{side}.white", 28 * ico["rr"] + [x, 0, 0], ico["tris"])
        upper = (ico["rr"][:, 2] > 0.01).astype(int)
        nib.freesurfer.write_annot(
            own / f"label/{side}.aparc.annot", upper, colours, ["lower", "upper"]
        )
    return folder


def bem_surfaces(layers):
    """Spheres about the MRI's origin, from the outside in."""
    ico, radii, ids = mne.surface._get_ico_surface(2), [90, 84, 76], [4, 3, 1]
    surfaces = [{"rr": radius * ico["rr"], "tris": ico["tris"].copy()} for radius in radii]
    return mne.bem._surfaces_to_bem(surfaces[-layers:], ids[-layers:], [0.3, 0.006, 0.3][-layers:])


@cache
def _simulated():
    head = sq.SimulatedHead(["neuromag", "biosemi32"], spacing=0.04)
    dipole = sq.SimulatedDipole([-0.05, 0.01, 0.07], [0, 4e-8, 0])
    evoked, _, cov, _ = sq.simulate_evoked([dipole], head, random_seed=0)
    names = [name for name in evoked.ch_names if not name.startswith("MEG") or name[-1] == "1"]
    return evoked.pick(names), cov


def measured():
    """Return magnetometers and EEG of a source on the left, and their covariance."""
    evoked, cov = _simulated()
    return evoked.copy(), cov


def prepared(forward=None, **options):
    evoked, cov = measured()
    defaults = {"tmin": 0, "tmax": 0.02, "step": 0.01, "spacing": 0.02}
    return sq.prepare_evoked(evoked, forward, cov, **defaults | options)


def cortical_forward(folder, kind="free"):
    src = mne.setup_source_space("made_up", "all", subjects_dir=folder, add_dist=False)
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    if kind == "mixed":
        src += mne.setup_volume_source_space(
            "made_up",
            8.0,
            "aseg.mgz",
            volume_label="Left-Thalamus-Proper",
            subjects_dir=folder,
            sphere=(0, 0, 0, 0.04),
            exclude=1,
        )
    forward = mne.make_forward_solution(measured()[0].info, TRANS, src, sphere)
    return mne.convert_forward_solution(forward, force_fixed=kind == "fixed", use_cps=False)


def estimates_with(recording, sources, moments):
    """One static dipole: `sources` has one for each draw, and `moments` is (time, 3) in nAm."""
    shape = (2, len(sources), len(recording.times), 1)
    source = np.broadcast_to(np.reshape(sources, (1, -1, 1, 1)), shape)
    moments = 1e-9 * np.asarray(moments, float)[..., None, :]
    dims, time = ("chain", "draw", "time", "dipole", "axis"), {"time": recording.times}
    draws = xr.Dataset({"source": (dims[:4], source), "birth": (dims[:4], 0 * source)}, time)
    draws["moment"] = dims, np.broadcast_to(moments, (*shape, 3))
    stats = xr.Dataset({"log_marginal_likelihood": ("chain", np.zeros(2))})
    groups = {"posterior": draws, "filtered": draws.copy(), "sample_stats": stats}
    attrs = {"inference_library": "seqmc", "format_version": 1, "evidence": "unbiased"}
    attrs |= {"method": "by hand", "n_particles": 1, "random_seed": 0}
    fit = make_result(groups | {"observed_data": recording.data}, attrs)
    return sq.estimate_dipoles(sq.models.static_dipoles(recording, max_dipoles=1), fit)
