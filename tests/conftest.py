from types import SimpleNamespace

import pytest
from matplotlib.figure import Figure

from torchpwp._app.cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `torchpwp` in an empty folder. Strings are split at spaces, and paths are kept whole."""
    monkeypatch.chdir(tmp_path)

    def run(*parts, fails=False, draws=False):
        words = [
            w for part in parts for w in (part.split() if isinstance(part, str) else [str(part)])
        ]
        status = 0
        try:
            with pytest.MonkeyPatch.context() as patch:
                if not draws:  # Drawing takes longer than most of these jobs.
                    patch.setattr("torchpwp.selection.figure.draw", lambda *_, **__: Figure((1, 1)))
                main(words)
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        assert bool(status) == fails, err
        if fails:
            assert err.strip().startswith("error: ")
            assert err.strip().count("\n") == 0
        return SimpleNamespace(out=out, err=err)

    return run
