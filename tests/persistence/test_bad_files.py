"""Whatever a file holds, `load` gives a solver that works or a ValueError."""

import io
import json
import pickle
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
from helpers import SAVED_FILES
from hypothesis import given, settings
from hypothesis import strategies as st

import sk_bsde

GOOD_FILE = SAVED_FILES / "FixedPointSolver-v1.skbsde"
DEEP_FILE = SAVED_FILES / "DeepBSDERegressor-v1.skbsde"


def rewritten(edit=lambda header: None, file=GOOD_FILE, packing=zipfile.ZIP_DEFLATED, **members):
    result = io.BytesIO()
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(result, "w", packing) as target:
        header = json.loads(source.read("header.json"))
        edit(header)
        members["header.json"] = json.dumps(header)
        for name in source.namelist():
            target.writestr(name, members.get(name, source.read(name)))
    return result.getvalue()


def object_array():
    np.save(buffer := io.BytesIO(), np.array([{}], object))
    return buffer.getvalue()


def flipped():
    data = bytearray(GOOD_FILE.read_bytes())
    data[data.index(b"NUMPY") + 130] ^= 1
    return bytes(data)


def with_params(file=GOOD_FILE, **params):
    return rewritten(lambda header: header["fit_params"].update(params), file)


def claiming(shape):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        buffer, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return rewritten(**{"arrays/0.npy": buffer.getvalue()})


def understated():
    """The directory says that a member of 30 MB has 100 bytes."""
    data = rewritten(**{"arrays/0.npy": bytes(30_000_000)})
    return data.replace(struct.pack("<I", 30_000_000), struct.pack("<I", 100))


BAD_FILES = {
    "large member": (lambda: rewritten(**{"arrays/0.npy": bytes(30_000_000)}), "the limit"),
    "large header": (lambda: rewritten(lambda h: h.update(pad=" " * 30_000_000)), "the limit"),
    "one member many times": (
        lambda: rewritten(lambda h: h.update(pad=[{"$array": "arrays/2.npy"}] * 10_000)),
        "the limit",
    ),
    "understated member": (understated, "CRC"),
    "other packing": (lambda: rewritten(packing=zipfile.ZIP_BZIP2), "nor deflated"),
    "claimed shape": (lambda: claiming((10**6, 10**6)), "do not fill"),
    "dimension": (
        lambda: rewritten(lambda h: h["equation"]["params"].update(d=10**9)),
        "d = 1000000000",
    ),
    "wide": (lambda: with_params(hidden_layer_sizes=[30_000] * 2), "more weights"),
    "deep": (lambda: with_params(hidden_layer_sizes=[1] * 100), "more weights"),
    "many steps": (lambda: with_params(DEEP_FILE, n_steps=10**9), "n_steps is over the limit"),
    "a network for each step": (
        lambda: with_params(DEEP_FILE, network="a", n_steps=10**6),
        "more weights",
    ),
    "large normal": (lambda: with_params(region={"$normal": [[0] * 30_000, 1]}), "covariance"),
    "prior": (lambda: with_params(prior=7), "damaged.*prior must be"),
    "unknown scheme": (lambda: with_params(scheme="Z"), "damaged.*scheme must be"),
    "no history": (
        lambda: rewritten(lambda h: h["snapshot"]["training"]["progress"].update(history={})),
        "damaged",
    ),
    "empty": (lambda: b"", "not an sk_bsde file"),
    "pickle": (lambda: pickle.dumps({}), "not an sk_bsde file"),
    "truncated": (lambda: GOOD_FILE.read_bytes()[:-500], "truncated"),
    "flipped bit": (flipped, "damaged"),
    "newer": (lambda: rewritten(lambda h: h.update(format_version=99)), "newer.*Upgrade"),
    "older": (lambda: rewritten(lambda h: h.update(format_version=0)), "no format version 0"),
    "solver": (lambda: rewritten(lambda h: h.update(solver="json.JSONDecoder")), "unknown solver"),
    "equation": (
        lambda: rewritten(lambda h: h["equation"].update(name="check_equation")),
        "damaged",
    ),
    "pickled array": (lambda: rewritten(**{"arrays/0.npy": object_array()}), "allow_pickle"),
}


@pytest.mark.parametrize(("content", "message"), BAD_FILES.values(), ids=BAD_FILES)
def test_bad_files_get_a_clear_error(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            sk_bsde.load(tmp_path / "file")
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_a_file_that_was_zipped_again_opens(tmp_path):
    (tmp_path / "file").write_bytes(rewritten())
    assert sk_bsde.load(tmp_path / "file").y0_ == sk_bsde.load(GOOD_FILE).y0_


REMOVED = "removed"
VALUES = [
    REMOVED,
    None,
    True,
    -1,
    0,
    7,
    10**5,
    10**12,
    10**400,
    0.5,
    np.inf,
    np.nan,
    "",
    "lstm",
    "999999d",
]
VALUES += [[], [10**9] * 2, {}, {"$array": "arrays/1.npy"}, {"$external": True}, {"$tuple": [0, 1]}]


def places(tree, above=()):
    """Of each long run of like entries, the first two."""
    keys = (
        list(tree) if isinstance(tree, dict) else range(len(tree)) if isinstance(tree, list) else []
    )
    alike = isinstance(tree, list) or above[-1:] in [("latest",), ("best",), ("optimizer",)]
    for key in keys[:2] if alike else keys:
        yield (*above, key)
        if not (isinstance(tree[key], dict) and "$array" in tree[key]):
            yield from places(tree[key], (*above, key))


def edited(file, place, value):
    def edit(tree):
        for key in place[:-1]:
            tree = tree[key]
        if value is REMOVED:
            del tree[place[-1]]
        else:
            tree[place[-1]] = value

    return rewritten(edit, file)


FILES = [GOOD_FILE, DEEP_FILE, SAVED_FILES / "paper-v1.skbsde"]
PLACES = [
    (file, place)
    for file in FILES
    for place in places(json.loads(zipfile.Path(file, "header.json").read_text()))
]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
@settings(max_examples=150)
@given(where=st.sampled_from(PLACES), value=st.sampled_from(VALUES))
def test_an_edited_header_gives_a_solver_or_a_value_error(tmp_path_factory, where, value):
    path = tmp_path_factory.getbasetemp() / "edited"
    path.write_bytes(edited(*where, value))
    try:
        solver = sk_bsde.load(path)
    except ValueError as error:
        assert any(cause in str(error) for cause in ("damaged", "not match", "again", "newer"))
        return
    if hasattr(solver, "y0_"):
        assert solver.predict(0, [solver.equation_.x0] * 2).shape == (2,)
