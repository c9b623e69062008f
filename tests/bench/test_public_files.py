"""Fetching, from a server on loopback that the tests start."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import torch
import yaml

from ibau_lightning import InputError
from ibau_lightning.bench.runner import bench, fetch
from ibau_lightning.cli.main import main
from tests.helpers import TinyNet

CONTENT = b"weights"
DIGEST = hashlib.sha256(CONTENT).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        if self.path not in self.server.files:
            return self.send_error(404)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.server.files[self.path])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.files = [], {"/a": CONTENT, "/cut": CONTENT[:3]}
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def write_plan(*lines):
    Path("files.csv").write_text("\n".join(["path,sha256,url", *lines]))
    plan = {
        "files": "files.csv",
        "model": {"class_path": "tests.helpers.TinyNet"},
        "data": {"dataset": "digits", "scoring_size": 50},
        "attacks": {"badnets": {"weights": "public/a.pt"}, "blend": {"train": {"steps": 1}}},
        "defenses": {"finetune": {"init_args": {"rounds": 1, "steps_per_round": 1}}},
    }
    Path("plan.yaml").write_text(yaml.safe_dump(plan))


def test_only_what_is_named_is_fetched_and_only_once(server):
    write_plan(f"public/a.pt,{DIGEST},{server.url}/a", f"unused.pt,{DIGEST},{server.url}/unused")
    assert fetch("plan.yaml", ["blend"]) == []
    assert main(["fetch", "--config=plan.yaml"]) == 0
    assert fetch("plan.yaml") == [Path("public/a.pt")]
    assert Path("public/a.pt").read_bytes() == CONTENT and server.asked == ["/a"]


def test_a_benchmark_fetches_its_victim(server, monkeypatch):
    monkeypatch.setattr("ibau_lightning.bench.runner.write_plots", lambda *_: None)
    torch.save(TinyNet().state_dict(), "original.pt")
    served = server.files["/a"] = Path("original.pt").read_bytes()
    write_plan(f"public/a.pt,{hashlib.sha256(served).hexdigest()},{server.url}/a")
    (row,) = bench("plan.yaml", "out", ["badnets"])
    assert row["outcome"] == "completed"


@pytest.mark.parametrize(("name", "message"), [("cut", "has the SHA-256"), ("gone", "404")])
def test_a_bad_download_leaves_nothing_and_stops_the_benchmark(server, name, message):
    write_plan(f"public/a.pt,{DIGEST},{server.url}/{name}")
    with pytest.raises(InputError, match=message):
        bench("plan.yaml", "out")
    assert not list(Path("public").iterdir()) and not Path("out").exists()


def test_another_file_in_its_place_is_refused_and_kept(server):
    write_plan(f"public/a.pt,{DIGEST},{server.url}/a")
    Path("public").mkdir()
    Path("public/a.pt").write_bytes(b"mine")
    with pytest.raises(InputError, match="move it away"):
        fetch("plan.yaml")
    assert Path("public/a.pt").read_bytes() == b"mine" and not server.asked


@pytest.mark.parametrize(
    "line", ["../a.pt,{digest},{url}/a", "a.pt,abc,{url}/a", "a.pt,{digest},a.pt", "a.pt"]
)
def test_a_bad_line_is_refused(server, line):
    write_plan(line.format(digest=DIGEST, url=server.url))
    with pytest.raises(InputError, match="line 2"):
        fetch("plan.yaml")
