import sys
import types

from tiledenoise.jobs.reporting import progress


def test_a_log_has_100_per_cent_only_at_the_end(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    with progress.Progress(shown=True) as shown:
        shown.begin()
        for _ in range(999):
            shown.advance(0.001, 10**6)
        assert capsys.readouterr().err.splitlines()[-1].startswith("starting: 99%, ")
        shown.advance(0.001, 10**6)
    assert capsys.readouterr().err.splitlines()[-1].startswith("done: 100%, ")


def test_a_notebook_gets_one_output_that_is_updated(monkeypatch, capsys):
    updates = []
    output = types.SimpleNamespace(update=lambda bundle, raw: updates.append(bundle["text/html"]))
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=lambda *a, **k: output))
    monkeypatch.setattr(progress, "_NOTEBOOK_SECONDS", 0)
    with progress.Progress(shown=True) as shown:
        shown.phase("<b>")
        shown.advance(0.5)
        shown.advance(0.5)
    assert updates[2] == '<progress value="0.500"></progress> &lt;b&gt;: 50%'
    assert updates[-1].endswith("done: 100%") and not capsys.readouterr().err
