import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc

import pandas as pd
import pytest
from downloads import as_workbook, as_zip

import panelformula as pfm
from panelformula.__main__ import main
from panelformula.data.files import archives

pytestmark = pytest.mark.filterwarnings("error::panelformula.DataWarning")

TABLE = pd.DataFrame({"id": range(300), "x": [n / 8 for n in range(300)]})
TEXT = TABLE.to_csv(index=False).encode()


def as_tar(content):
    packed, entry = io.BytesIO(), tarfile.TarInfo("data/d.csv")
    entry.size = len(content)
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "zip": lambda content: as_zip({"d/d.csv": content, "__MACOSX/._d": "x", "README.txt": "y"}),
    "tar": as_tar,
    "gzip in a zip": lambda content: as_zip({"d.csv.gz": gzip.compress(content)}),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (path := tmp_path / "download").write_bytes(content)
        return pfm.read_data(path, **options)

    return write_and_read


@pytest.mark.parametrize("kind", PACKERS)
def test_archives_are_known_by_their_content(read, kind):
    workbook = as_workbook({"a": [list(TABLE), *TABLE.to_numpy().tolist()]})
    for content in (TEXT, TABLE.to_parquet(), workbook):
        pd.testing.assert_frame_equal(read(PACKERS[kind](content)), TABLE)


@pytest.mark.parametrize("kind", PACKERS)
def test_damaged_archives(read, kind):
    packed = PACKERS[kind](TEXT)
    for damaged in (packed[: len(packed) // 2], packed[:90] + b"\xff" * 40 + packed[130:]):
        with pytest.raises(pfm.DataError, match="may be damaged"):
            read(damaged)


@pytest.mark.parametrize("kind", PACKERS)
def test_expansion_past_the_limit_is_refused_without_being_held(read, kind, monkeypatch):
    monkeypatch.setattr(archives, "ALWAYS_UNPACKED", 100_000)
    monkeypatch.setattr(archives, "_CHUNK", 50_000)
    packed = PACKERS[kind](b"0" * 16_000_000)
    tracemalloc.start()
    with pytest.raises(pfm.DataError, match="expands to more than"):
        read(packed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_a_long_file_within_the_limit_is_read_whole(read, monkeypatch):
    monkeypatch.setattr(archives, "ALWAYS_UNPACKED", 100)
    pd.testing.assert_frame_equal(read(gzip.compress(TEXT)), TABLE)


def test_the_limit_covers_workbooks(read, monkeypatch):
    monkeypatch.setattr(archives, "MAX_UNPACKED", 1000)
    with pytest.raises(pfm.DataError, match="expands to more than"):
        read(as_workbook({"a": [["id", "x"], [1, 2]]}))


def test_choice_of_member(read):
    packed = as_zip({"small.csv": "a,b\n1,2\n", "large.csv": TEXT})
    with pytest.warns(pfm.DataWarning, match=r"'large\.csv', was read.*'small\.csv'"):
        assert len(read(packed)) == 300
    assert len(read(packed, member="small")) == 1
    with pytest.raises(pfm.DataError, match=r"small\.csv, large\.csv"):
        read(packed, member="csv")
    with pytest.raises(pfm.PanelError, match="applies only"):
        read(TEXT, member="small")
    with pytest.raises(pfm.DataError, match="holds no files"):
        read(as_zip({}))


def test_the_command_line_chooses_a_member_and_a_table(tmp_path, capsys):
    rows = "".join(f"{n // 4},{n % 4},{n * n % 7},{n}\n" for n in range(12))
    stacked = f"Old\ni,t,a,b\n{rows}\nRevised\ni,t,y,x\n{rows}"
    (path := tmp_path / "d.zip").write_bytes(as_zip({"small.csv": stacked, "large.csv": TEXT}))
    options = ["--entity", "i", "--time", "t", "--member", "small", "--table", "revised"]
    assert main([str(path), "y ~ x", *options]) == 0
    assert "12 (balanced)" in capsys.readouterr().out
