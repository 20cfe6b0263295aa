import csv

import numpy as np
import pandas as pd
import pytest

from seqmc.io._storage.files import atomic_write, write_csv, write_text


def test_interrupted_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.txt"
    write_text(path, "old")

    def interrupted():
        with atomic_write(path, overwrite=True) as partial:
            partial.write_text("ne")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "a.txt"

    def overtaken():
        with atomic_write(path) as partial:
            partial.write_text("mine")
            path.write_text("theirs")

    with pytest.raises(FileExistsError):
        overtaken()
    assert path.read_text() == "theirs"


def test_bad_targets(tmp_path):
    with pytest.raises(IsADirectoryError):
        write_text(tmp_path, "", overwrite=True)
    with pytest.raises(FileNotFoundError, match="no directory"):
        write_text(tmp_path / "absent" / "a.txt", "")


def test_csv_text_is_not_a_formula_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", " @a", 'é,"b"\nc'], "value": [-1.5, np.nan, 2]})
    write_csv(tmp_path / "t.csv", table)
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file))
    assert rows == [["'=name", "value"], ["'=1+1", "-1.5"], ["' @a", ""], ['é,"b"\nc', "2.0"]]
