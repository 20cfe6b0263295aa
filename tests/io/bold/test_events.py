"""Events are read, repaired with a note, or refused with their cause."""

import numpy as np
import pandas as pd
import pytest

import seqmc as sq

HEADER = "onset\tduration\ttrial_type\n"
GOOD = HEADER + "10\t5\ta\n120\t5\tb\n"


@pytest.fixture
def read(tmp_path):
    def save_and_read(text):
        (tmp_path / "events.tsv").write_text(text)
        return sq.read_experiment(tmp_path / "events.tsv", 100, 2.0)

    return save_and_read


def test_files_frames_and_fsl_agree(tmp_path):
    frame = pd.DataFrame(
        {"onset": [1.125, 150], "duration": 5, "trial_type": [1.0, 2.0], "modulation": [1, -0.5]}
    )
    bids, one, two = (tmp_path / name for name in ("bids.tsv", "one.txt", "two.txt"))
    frame.astype({"trial_type": int}).to_csv(bids, sep="\t")
    one.write_text("1.125  5  1\n")
    np.savetxt(two, [[150, 5, -0.5]])
    runs = [bids, frame, frame.convert_dtypes(), {2: two, 1: one}]
    experiment = sq.read_experiment(runs, [100, 90, 80, 100], 2)
    assert (experiment.tr, experiment.volumes) == (2.0, (100, 90, 80, 100))
    assert experiment.events.to_dict("list") == {
        "run": [0, 0, 1, 1, 2, 2, 3, 3],
        "onset": [1.125, 150] * 4,
        "duration": [5, 5] * 4,
        "amplitude": [1, -0.5] * 4,
        "trial_type": ["1", "2"] * 4,
    }


def test_trial_types_are_optional_text(read):
    assert read(GOOD).notes == ()
    assert read("onset,duration\n10,5\n").trial_types == ("stimulus",)
    assert read("# onset duration\n10 5\n").trial_types == ("stimulus",)
    types = read(HEADER + "1\t1\t01\n2\t1\t1\n3\t1\tNone\n4\t1\tNA\n").trial_types
    assert types == ("01", "1", "NA", "None")


@pytest.mark.parametrize(
    ("row", "event", "note"),
    [
        ("150\t0\ta", (2, 150, 0), "impulses, each worth 1 s of a block (first: line 4)"),
        ("0\t0\ta", (0, 0, 0), "impulses"),
        ("50\t2\ta", (1, 50, 2), "out of order"),
        ("-2\t6\ta", (0, -2, 6), "begin before"),
        ("198\t6\ta", (2, 198, 6), "beyond the end"),
        ("120\t5\tb", (2, 120, 5), "repeat"),
        ("150\t2\tn/a", (2, 150, 2), "no trial type"),
        ("150\t2\tA", (2, 150, 2), "only in case"),
    ],
)
def test_kept_with_a_note(read, row, event, note):
    experiment = read(GOOD + row)
    assert tuple(experiment.events.loc[event[0], ["onset", "duration"]]) == event[1:]
    assert note in " ".join(experiment.notes)


@pytest.mark.parametrize(
    ("row", "why"),
    [("n/a\tn/a\tc", "no onset"), ("200\t5\tc", "after the run"), ("-9\t5\tc", "end before")],
)
def test_left_out_with_a_warning(read, row, why):
    with pytest.warns(sq.SamplingWarning, match=rf"events\.tsv: 1 event.*{why}"):
        experiment = read(GOOD + row)
    assert experiment.trial_types == ("a", "b")
    assert why in experiment.notes[0]


@pytest.mark.filterwarnings("error::seqmc.SamplingWarning")
def test_a_missing_duration_is_doubted_among_blocks(read):
    assert read(HEADER + "10\t0\ta\n150\tn/a\ta").events["duration"].tolist() == [0, 0]
    with pytest.warns(sq.SamplingWarning, match=r"no duration \(first: line 4\).*up to 5 s"):
        assert read(GOOD + "150\tn/a\ta").events["duration"].tolist() == [5, 5, 0]
    runs = [pd.DataFrame({"onset": [1], "duration": [each]}) for each in (8, np.nan)]
    with pytest.warns(sq.SamplingWarning, match=r"events\[1\].*no duration"):
        sq.read_experiment(runs, 50, 2)


def test_a_late_start_moves_the_end_of_the_run():
    frame = pd.DataFrame({"onset": [1, 104], "duration": 2})
    assert len(sq.read_experiment(frame, 50, 2, starts=10).events) == 2
    for starts in ([1, 2], np.nan, "1"):
        with pytest.raises(sq.DataError, match="starts must be"):
            sq.read_experiment(frame, 50, 2, starts=starts)


def test_suspicious_designs_are_pointed_out(read):
    with pytest.warns(sq.SamplingWarning, match="'rest' count as stimuli"):
        read(GOOD + "130\t5\trest")
    assert "not volumes" in read("10 5 1\n30 5 1\n60 5 1\n90 5 1\n").notes[-1]


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GOOD + "150\t-1\ta", "line 4: the duration is negative"),
        (GOOD + "150\tlong\ta", "line 4, column 'duration'"),
        (GOOD + "150\t1e999\ta", "infinite"),
        (HEADER + "0\t500\ta\n20000\t500\ta\n90000\t500\ta", "They look like milliseconds"),
        (HEADER + "10\t500\ta\n20\t500\ta", "durations look like milliseconds"),
        (HEADER + "5010\t5\ta\n5100\t5\ta", "from this run's first volume"),
        (HEADER + "-50\t5\ta", "no event falls within"),
        (HEADER + "n/a\t5\ta", "no event has an onset"),
        ("onsets\tduration\n1\t2", "no column 'onset'.*Did you mean 'onsets'"),
        ("onset\ttrial_type\n1\ta", "no column 'duration'"),
        ("onset\tduration\tmodulation\n1\t2\tn/a", "modulation is missing"),
        ("run\tonset\tduration\n1\t2\t3\n2\t2\t3", "several runs"),
        ("1 2\n3 4", "2 column.*no header"),
    ],
)
def test_refused(read, text, cause):
    with pytest.raises(sq.DataError, match=rf"events\.tsv.*{cause}"):
        read(text)


@pytest.mark.parametrize("empty", [HEADER, "0 0 0\n"])
def test_only_some_runs_may_be_without_events(read, tmp_path, empty):
    with pytest.raises(sq.DataError, match=r"no events in .*events\.tsv"):
        read(empty)
    frame = pd.DataFrame({"onset": [1], "duration": [2]})
    experiment = sq.read_experiment([tmp_path / "events.tsv", frame], 50, 2)
    assert experiment.events["run"].tolist() == [1]
    assert "has no events" in experiment.notes[-1]


@pytest.mark.parametrize(
    ("volumes", "tr", "cause"),
    [
        ([50, 50], 2, "2 run.* but 1 events"),
        (50.5, 2, "whole numbers"),
        (0, 2, "at least 2"),
        (50, 0, "tr is 0 s"),
        (50, np.nan, "tr is nan"),
        (50, 2000, r"milliseconds \(2 s\)"),
        (50, "2", "not a number"),
    ],
)
def test_bad_arguments(volumes, tr, cause):
    with pytest.raises(sq.DataError, match=cause):
        sq.read_experiment(pd.DataFrame({"onset": [1], "duration": [2]}), volumes, tr)
