import pytest

import crossdesign as cd
from crossdesign.layout.schedule import parse_schedule, schedule_name


@pytest.mark.parametrize(
    "text, name",
    [
        ("MWF", "Mon/Wed/Fri"),
        ("tts", "Tue/Thu/Sat"),
        ("TuThSa", "Tue/Thu/Sat"),
        ("MTh", "Mon/Thu"),
        ("MTWTF", "Mon/Tue/Wed/Thu/Fri"),
        ("Thursday, Monday", "Mon/Thu"),
        ("Sat", "Sat"),
        ("Tu/Th/Su", "Tue/Thu/Sun"),
        ("Daily", "daily"),
    ],
)
def test_spellings(text, name):
    assert schedule_name(parse_schedule(text)) == name


def test_every_schedule_reads_back():
    assert [parse_schedule(schedule_name(mask)) for mask in range(1, 128)] == list(range(1, 128))


@pytest.mark.parametrize("text", ["", "TF", "Mon/Mon", "3", None])
def test_unclear_schedules_are_refused(text):
    with pytest.raises(cd.DesignError):
        parse_schedule(text)


def test_day_types_are_the_papers():
    visits = cd.CrossoverDesign.generate({"MWF": 1, "MF": 1, "TTS": 1}, 2, seed=1).to_frame().query("week == 1")
    thrice = ["day0_gap2", "day2_gap2", "day4_gap3"]
    assert list(visits["daytype"]) == [*thrice, "day0_gap4", "day4_gap3", *thrice]
    assert list(visits["gap"]) == [2, 2, 3, 4, 3, 2, 2, 3]
