"""A config or a plan means what the same words mean as flags."""

import pytest

from tsl.arguments import Parser
from tsl.settings import AuditSettings, Settings
from tsl.studies.plan import read_plan

NAMED = "holidays target id time past future static sheet encoding timezone members pretrained"


def from_config(text, path, group=Settings, before=(), after=()):
    path.write_text(text)
    parser = Parser("tsl train", "")
    parser.settings(group)
    return parser.parse([*before, "--config", str(path), *after])


@pytest.mark.parametrize("word", ["NO", "on", "Off", "yes", "010", "1.10", "12:30", "2024-01-01"])
def test_a_word_stays_as_typed(word, tmp_path):
    path = tmp_path / "settings.yaml"
    for group, names in ((Settings, NAMED.split()), (AuditSettings, ["actual", "forecast"])):
        given = from_config("".join(f"{name}: {word}\n" for name in names), path, group)
        assert {given[name] for name in names} == {word}
    path.write_text(f"base:\n  target: {word}\ngrid:\n  holidays:\n  - {word}\n  - DE\n")
    plan = read_plan(path, {})
    assert (plan.base["target"], plan.grid["holidays"]) == (word, [word, "DE"])


def test_a_switch_still_takes_no(tmp_path):
    text = "report: no\nhorizon: 5\nseed: 2\nmodel_args: {bias: off, dropout: 1e-1}\n"
    given = from_config(text, tmp_path / "a.yaml", before=["--horizon=3"], after=["--seed=4"])
    assert (given["report"], given["horizon"], int(given["seed"])) == (False, 5, 4)
    assert given["model_args"] == {"bias": False, "dropout": 0.1}


def test_a_plans_labels_are_words(tmp_path):
    (tmp_path / "plan.yaml").write_text(
        "base: {calendar: no, trainer.logger: no}\nkeep_runs: yes\n"
        "grid: {errors: {off: {order: 0}, on: {order: 2}}}\ncompare: {errors: off}"
    )
    plan = read_plan(tmp_path / "plan.yaml", {})
    assert plan.cells() == [{"errors": "off"}, {"errors": "on"}]
    settings = plan.settings(plan.baseline)
    assert (settings["order"], settings["calendar"], plan.keep_runs) == (0, False, True)
    assert settings["trainer"] == {"logger": False}
