"""One known grain map, and writers for each format that use none of the package's code."""

import base64
import zlib

import h5py
import numpy as np

from cpcal_helpers.crystal.geometry.microstructure import Microstructure

SHAPE = (3, 4, 5)
SPACING = (0.5, 1.0, 2.0)
GRAIN = np.random.default_rng(1).integers(1, 5, SHAPE)
BUNGE = np.array([[10.0, 20, 30], [200, 100, 45], [0, 30, 0], [310, 75, 170]])  # Grains 1 to 4


def bunge_matrix(phi1, Phi, phi2):
    """Crystal to sample: the transpose of the textbook's g. Degrees."""
    (c1, c, c2), (s1, s, s2) = (f(np.radians([phi1, Phi, phi2])) for f in (np.cos, np.sin))
    g = [
        [c1 * c2 - s1 * s2 * c, s1 * c2 + c1 * s2 * c, s2 * s],
        [-c1 * s2 - s1 * c2 * c, -s1 * s2 + c1 * c2 * c, c2 * s],
        [s1 * s, -c1 * s, c],
    ]
    return np.transpose(g)


def bunge_quaternion(phi1, Phi, phi2):
    half, plus, minus = np.radians([Phi, phi1 + phi2, phi1 - phi2]) / 2
    c, s = np.cos(half), np.sin(half)
    return [c * np.cos(plus), s * np.cos(minus), s * np.sin(minus), c * np.sin(plus)]


ROTATIONS = np.array([bunge_matrix(*angles) for angles in BUNGE])
QUATERNIONS = np.array([bunge_quaternion(*angles) for angles in BUNGE])
X_FASTEST = GRAIN.T.ravel()


def rotations_of(microstructure):
    return microstructure.crystal_to_sample[microstructure.orientation]


def assert_is_truth(microstructure, *, spacing=SPACING):
    np.testing.assert_array_equal(microstructure.grain, GRAIN)
    np.testing.assert_allclose(rotations_of(microstructure), ROTATIONS[GRAIN - 1], atol=1e-6)
    assert microstructure.spacing == spacing


def words(values):
    return " ".join(map(str, np.ravel(values).tolist()))


def evpfft_lines(angles=BUNGE):
    return [
        f"{words(angles[grain - 1])} {x + 1} {y + 1} {z + 1} {grain} 1"
        for (x, y, z), grain in np.ndenumerate(GRAIN)
    ]


def write_evpfft(folder):
    path = folder / "cell.txt"
    path.write_text("\n".join(evpfft_lines()) + "\n")
    return path


def write_dream3d(folder, *, version=7, image="Image", cells=None, grains=None, shape=SHAPE):
    """`cells` are (nx, ny, nz[, k]) arrays. They replace the usual ones, and None removes one."""
    usual = {
        "FeatureIds": GRAIN.astype("i4"),
        "EulerAngles": np.radians(BUNGE)[GRAIN - 1].astype("f4"),
        "Phases": np.ones(SHAPE, "i4"),
    }
    path = folder / "cell.dream3d"
    with h5py.File(path, "a") as file:
        group = file.create_group(
            f"{'DataContainers' if version == 7 else 'DataStructure'}/{image}"
        )
        if version == 7:
            group["_SIMPL_GEOMETRY/DIMENSIONS"], group["_SIMPL_GEOMETRY/SPACING"] = shape, SPACING
        else:
            group.attrs["_DIMENSIONS"], group.attrs["_SPACING"] = shape, SPACING
        for name, array in (usual | (cells or {})).items():
            if array is not None:
                group[f"My voxels/{name}"] = array.reshape(*array.shape[:3], -1).swapaxes(0, 2)
        for name, array in (grains or {}).items():
            group[f"My grains/{name}"] = array
        group["My phases/CrystalStructures"] = np.array([[999], [1], [0]], "u4")
    return path


def material_yaml():
    """Material 0 is unused, so that the grains keep their ids."""
    entries = [
        f"  - constituents:\n      - {{phase: Cu, v: 1.0, O: {quaternion}}}\n"
        for quaternion in [[1, 0, 0, 0], *QUATERNIONS.tolist()]
    ]
    return "phase:\n  Cu: {lattice: cF}\nmaterial:\n" + "".join(entries)


def write_damask(folder):
    block = zlib.compress(X_FASTEST.astype("<i8").tobytes())
    header = np.array([1, 2**15, 8 * GRAIN.size, len(block)], "<u4").tobytes()
    (folder / "material.yaml").write_text(material_yaml())
    path = folder / "cell.vti"
    path.write_text(
        '<?xml version="1.0"?>\n'
        '<VTKFile type="ImageData" byte_order="LittleEndian" compressor="vtkZLibDataCompressor">\n'
        f'<ImageData WholeExtent="0 3 0 4 0 5" Spacing="{words(SPACING)}">\n'
        '<Piece Extent="0 3 0 4 0 5"><CellData>\n'
        '<DataArray type="Int64" Name="material" format="binary">\n'
        f"{(base64.b64encode(header) + base64.b64encode(block)).decode()}\n"
        "</DataArray></CellData></Piece></ImageData></VTKFile>\n"
    )
    return path


def write_neper(
    folder, *, version="2.2", descriptor="euler-bunge", values=BUNGE, cell="", data=None, more=b""
):
    ori = f"  *ori\n   {descriptor}\n{words(values)}\n" if descriptor else ""
    head = (
        f"***tesr\n **format\n   {version}\n **general\n   3\n   3 4 5\n   {words(SPACING)}\n"
        f" **cell\n   4\n{cell}{ori} **data\n"
    )
    data = data or f"   ascii\n{words(X_FASTEST)}".encode()
    path = folder / "cell.tesr"
    path.write_bytes(head.encode() + data + b"\n" + more + b"\n***end\n")
    return path


def write_binary_neper(folder):
    return write_neper(folder, data=b"   binary16\n" + X_FASTEST.astype("<u2").tobytes())


def cell_of(grain, **fields):
    """A microstructure in which grain g has the orientation and the phase of its row g % 4."""
    grain = np.asarray(grain)
    usual = {"phase": grain % 4, "orientation": grain % 4, "crystal_to_sample": ROTATIONS}
    return Microstructure(grain=grain, **usual | fields)
