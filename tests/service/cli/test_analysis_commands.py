import json

import pytest
import typer
from typer.testing import CliRunner

from service.cli.analyze import analyze
from service.cli.simulate import simulate

SPEC = json.dumps(
    {
        "model": {"type": "constant_velocity", "axes": ["x"], "noise_density": 1},
        "sensors": {"gauge": {"observes": ["x"], "std": 1}},
    }
)


def run(command, *arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, [*map(str, arguments), "--interval", "2", "--steps", "3"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_commands_print_tables_or_json(tmp_path, encoding):
    path = tmp_path / "spec.json"
    path.write_text(SPEC, encoding)
    text = run(analyze, path).stdout
    assert "Observable: yes" in text and "0.906395" in text and "K[x_rate,gauge]" in text
    assert len(json.loads(run(analyze, path, "--json").stdout)["schedule"]) == 3
    assert run(simulate, path).stdout.split()[:5] == ["time", "x", "x_rate", "gauge", "2"]
    assert json.loads(run(simulate, path, "--json").stdout)["times"] == [2, 4, 6]


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "Cannot read"), (b"{", "line 1, column 2"), (b'"\xe9"', "UTF-8"), (b'{"modle": 1}', "'model'")],
)
def test_bad_file_gives_one_clear_line(tmp_path, content, message):
    path = tmp_path / "spec.json"
    if content:
        path.write_bytes(content)
    result = run(analyze, path)
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
