import sys
import threading

import pytest

import jaxsurv
from jaxsurv.execution import waiting


@pytest.mark.parametrize("place", ["terminal", "notebook", "file"])
def test_a_long_wait_says_what_it_is_for_and_then_leaves_no_trace(place, monkeypatch, capsys):
    monkeypatch.setattr(waiting, "DELAY", 0)
    monkeypatch.setattr(waiting, "_REFRESH", 0.001)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    shown, show = threading.Event(), waiting._Wait.show

    def watched(self, text):
        show(self, text)
        if "compiling" in text:
            shown.set()

    def estimator(data, weight):
        if "compiling" in getattr(waiting._current.get(), "steps", ()):
            shown.wait(30)
        return data @ weight

    monkeypatch.setattr(waiting._Wait, "show", watched)
    jaxsurv.infer(jaxsurv.load_dataset("gbsg")["age"].to_numpy(float), estimator)
    said = capsys.readouterr().err
    assert ("\rinfer: compiling, " in said) == (place != "file")
    assert not said or not said.split("\r")[-2].strip()


def test_a_short_or_silenced_wait_says_nothing(monkeypatch, capsys):
    for delay, progress in ((60, True), (0, False)):
        monkeypatch.setattr(waiting, "DELAY", delay)
        with waiting.announcing("rmst", progress), waiting.doing("compiling"):
            pass
    assert capsys.readouterr().err == ""
