"""Files that are easy to misread, from the third-party data beside the checkout."""

import json

import pytest

import gridbazaar
from gridbazaar import InputError


def test_every_file_with_a_trap_reads_to_its_answer(shared_data):
    answers = json.loads((shared_data / "misread/answers.json").read_text(encoding="utf-8"))
    for answer in answers:
        path, count = shared_data / "misread" / answer["file"], len(answer["expect"])
        time = {"start": answer["start"], "rounds": count, "step_minutes": answer["step_minutes"]}
        scenario = {"time": time, "grid": {"source": "tpc84"}}
        if answer["kind"] == "devices":
            with pytest.raises(InputError, match=answer["refuse"]):
                gridbazaar.build(scenario, {"agents.hvac": {"kind": "hvac", "file": path}})
            continue
        model = gridbazaar.build(scenario, {f"{answer['kind']}.source": path} | answer["settings"])
        read = []
        for _ in range(count):
            model.step()
            read.append(model.table("environment")[answer["column"]][0])
        assert read == pytest.approx(answer["expect"], abs=answer["tolerance"]), answer["file"]
        assert model.table("events").empty
