"""save() and load(), and plain pickle, keep everything and depend on no layout."""

import copy
import dataclasses
import io
import json
import pickle
import zipfile

import numpy as np
import pytest
from families import FAMILIES
from storable import assert_storable

import panelformula as pfm
from panelformula.estimators.estimate import Estimate
from panelformula.storage import contents, fields, names, stored


@pytest.fixture
def results():
    return pfm.panel("y ~ x | fe(entity)", pfm.simulate.factor_panel(6, 8)).fit()


def reopened(value, folder):
    value.save(folder / "saved.pfm")
    return pfm.load(folder / "saved.pfm")


def modules_named_by(pickled):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickled)).load()
    return modules


def edit(path, change):
    """Apply a function to the contents of a saved file."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["contents.json"] = change(members["contents.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_round_trip_changes_nothing(family, tmp_path):
    design, formula, options = FAMILIES[family]
    results = pfm.panel(formula, design()).fit(**options)
    assert_storable(results)
    pickled = pickle.dumps(results)
    assert {name for name in modules_named_by(pickled) if "numpy" not in name} == {"panelformula"}
    predictions = results.predict(design())
    for loaded in (pickle.loads(pickled), reopened(results, tmp_path)):
        assert type(loaded) is type(results)
        assert str(loaded.summary()) == str(results.summary())
        assert loaded.predict(design()).equals(predictions)
    if hasattr(results, "diagnose"):
        diagnosis = results.diagnose()
        assert str(loaded.diagnose()) == str(reopened(diagnosis, tmp_path)) == str(diagnosis)


def test_a_saved_model_gives_the_same_fit(results, tmp_path):
    assert reopened(results.model, tmp_path).fit().params.equals(results.params)


def test_what_was_shared_stays_shared(tmp_path):
    results = pfm.panel("y ~ lag(y) | fe(entity)", pfm.simulate.factor_panel(8, 20)).fit()
    loaded = reopened(results.bias_corrected(), tmp_path)
    assert loaded.uncorrected.model is loaded.model


def test_a_bound_method_is_stored_with_its_object(results):
    assert contents.decode(*contents.encode(results.conf_int))[-1]().equals(results.conf_int())


def test_copies(results):
    assert copy.copy(results).model is results.model
    deep = copy.deepcopy(results)
    assert deep.params.equals(results.params)
    assert not np.shares_memory(deep._estimate.resid, results._estimate.resid)


class OwnModel(pfm.LeastSquares):
    pass


def test_a_users_subclass_pickles_but_is_not_saved(tmp_path):
    data = pfm.simulate.factor_panel(5, 6)
    model = OwnModel(data["y"], data[["x"]])
    assert type(copy.deepcopy(model)) is OwnModel
    with pytest.raises(pfm.PanelError, match=r"OwnModel.*use pickle"):
        model.save(tmp_path / "model.pfm")
    assert not list(tmp_path.iterdir())


def test_the_check_of_storable_objects_says_what_is_wrong(results):
    with pytest.raises(AssertionError, match="no lambdas"):
        assert_storable(dataclasses.replace(results, _estimator=lambda panel: None))
    with pytest.raises(AssertionError, match="rename the newer"):
        assert_storable(dataclasses.replace(results, _estimator=pfm.datasets.load))


def test_a_failed_save_leaves_the_old_file(results, tmp_path, monkeypatch):
    def full_disk(*args, **options):
        raise OSError("No space left on device")

    path = tmp_path / "fit.pfm"
    results.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_saving_again_keeps_the_permissions_and_follows_a_link(results, tmp_path):
    (path := tmp_path / "fit.pfm").touch(0o600)
    (link := tmp_path / "link.pfm").symlink_to(path)
    results.save(str(link))
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert pfm.load(path).params.equals(results.params)


def test_bad_paths_and_files_are_explained(results, tmp_path):
    for path, message in [
        (tmp_path / "no" / "f", "does not exist"),
        (tmp_path, "folder"),
        (3, "int"),
    ]:
        with pytest.raises(pfm.PanelError, match=message):
            results.save(path)
    with pytest.raises(pfm.PanelError, match=r"no file cigar.*datasets\.load"):
        pfm.load("cigar")
    results.save(path := tmp_path / "fit.pfm")
    whole = path.read_bytes()
    middle = len(whole) // 2
    for content, message in [
        (pickle.dumps(results), "is a pickle"),
        (b"a,b\n1,2\n", "not written by save"),
        (b"", "damaged"),
        (whole[:middle], "damaged"),
        (whole[:100] + bytes(100) + whole[200:], "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(pfm.PanelError, match=message):
            pfm.load(path)


def test_a_saved_file_is_strict_json_and_plain_arrays(results, tmp_path):
    results.save(path := tmp_path / "fit.pfm")
    with np.load(path, allow_pickle=False) as archive:
        assert any(np.array_equal(archive[name], results.params) for name in archive.files)
        assert json.loads(archive["contents.json"], parse_constant=pytest.fail)["format"] == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 2', '"format": 3', "newer panelformula"),
        ('"LeastSquaresResults"', '"FutureResults"', "FutureResults.*newer version"),
        ('"fit_pooled"', '"builtins:print"', "does not have"),
        ('"n_absorbed"', '"n_invented"', "Estimate differs.*n_invented"),
    ],
)
def test_what_this_version_cannot_know_is_refused(results, tmp_path, old, new, message):
    results.save(path := tmp_path / "fit.pfm")
    edit(path, lambda text: text.replace(old, new))
    with pytest.raises(pfm.PanelError, match=message):
        pfm.load(path)


def test_a_newer_pickle_is_refused(results, monkeypatch):
    monkeypatch.setattr(stored, "FORMAT", contents.FORMAT + 1)
    with pytest.raises(pfm.PanelError, match="newer panelformula"):
        pickle.loads(pickle.dumps(results))


def test_renames_upgrades_and_defaults_open_an_older_file(results, tmp_path, monkeypatch):
    def older(text):
        saved = json.loads(text.replace('"Estimate"', '"Fit"').replace('"resid"', '"errors"'))
        (pairs,) = [step for step in saved["steps"] if step[0] == "dict" and "n_absorbed" in step]
        for name in ("converged", "components"):  # a plain default, and one from a factory
            del pairs[pairs.index(name) : pairs.index(name) + 2]
        return json.dumps(saved)

    results.save(path := tmp_path / "fit.pfm")
    edit(path, older)
    monkeypatch.setitem(names.RENAMED, "Fit", "Estimate")
    monkeypatch.setitem(fields.UPGRADES, Estimate, lambda f: f.update(resid=f.pop("errors")))
    loaded = pfm.load(path)
    assert loaded.resid.equals(results.resid)
    assert (loaded.converged, loaded.effects) == (True, ())
