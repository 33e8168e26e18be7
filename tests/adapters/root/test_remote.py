"""ROOT files by URL, from servers that these tests start."""

import hashlib
import os
import re
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import uproot

from deficithawk.adapters.opening import open_table
from deficithawk.adapters.paths import find_files
from deficithawk.adapters.root import remote
from deficithawk.errors import InputError

X = {"x": {"bins": 4, "range": [0, 1]}}
EVENTS = np.random.default_rng(3).uniform(size=(4, 40_000))
COUNTS = np.histogram(EVENTS[0], 4, (0, 1))[0].tolist()
REDIRECTS = {"/moved.root": "/a.root?credential=a%2Fb%3A", "/loop.root": "/loop.root"}
SOURCES = [{"tree": "tree"}, {"tree": "rntuple"}, {"histogram": "h"}]


@pytest.fixture(scope="module")
def folder():
    # Not pytest's own folder, which a server that runs as another user could not enter.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        columns = dict(zip("xabc", EVENTS, strict=True))
        with uproot.recreate(folder / "a.root") as file:
            tree = file.mktree("tree", dict.fromkeys(columns, "float64"))
            for part in (slice(0, 20_000), slice(20_000, None)):
                tree.extend({name: column[part] for name, column in columns.items()})
            file["rntuple"] = columns
            file["h"] = np.histogram(EVENTS[0], 4, (0, 1))
        with uproot.recreate(folder / "small.root") as file:
            file["h"] = np.histogram(EVENTS[0], 4, (0, 1))
        (folder / "cut.root").write_bytes((folder / "a.root").read_bytes()[:500_000])
        (folder / "login.root").write_text("<!DOCTYPE html><html>Sign in</html>")
        yield folder


@pytest.fixture(autouse=True)
def clients(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    # XRootD's client looks at the clock only this often, in seconds.
    monkeypatch.setenv("XRD_TIMEOUTRESOLUTION", "1")


class Handler(BaseHTTPRequestHandler):
    """Serves ranges. Its server's `fault` strikes at every request after the first `healthy`."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        server = self.server
        server.paths.append(self.path)
        fault = server.fault if len(server.paths) > server.healthy else None
        if self.path in REDIRECTS:
            self.send_response(302)
            self.send_header("Location", REDIRECTS[self.path])
            self.send_header("Content-Length", "0")
            self.end_headers()
            return
        path = server.folder / self.path.partition("?")[0].lstrip("/")
        if fault == "drop" or not path.exists() or fault == "error":
            self.close_connection = True
            if fault != "drop":
                self.send_error(503 if fault else 404)
            return
        content = path.read_bytes()
        start, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        if fault == "replaced":
            content = content[:60] + bytes(4) + content[64:]
        if fault == "shifted":
            start, last = start + 1, last + 1
        body = content if fault == "no ranges" else content[start : last + 1]
        body = body[:-1] if fault == "short" else body
        self.send_response(200 if fault == "no ranges" else 206)
        if fault != "no ranges":
            last = min(last, len(content) - 1)
            self.send_header("Content-Range", f"bytes {start}-{last}/{len(content)}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if fault == "broken":
            body, self.close_connection = body[: len(body) // 2], True
        server.sent += len(body)
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serving(folder, fault=None, healthy=0, context=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        vars(server).update(folder=folder, fault=fault, healthy=healthy, paths=[], sent=0)
        server.handle_error = lambda *_: None
        if context:
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.url = f"http{'s' * bool(context)}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.mark.parametrize("keys", SOURCES)
def test_only_what_is_needed_is_transferred(desk, folder, keys):
    with serving(folder) as server:
        assert desk.data(X, {"path": f"{server.url}/a.root", **keys}).tolist() == COUNTS
    assert server.sent < (folder / "a.root").stat().st_size / 3


def test_a_server_without_ranges_sends_the_file_once(desk, folder):
    with serving(folder, "no ranges") as server:
        assert desk.data(X, {"path": f"{server.url}/a.root", "tree": "tree"}).tolist() == COUNTS
    assert len(server.paths) == 1


def test_the_record_names_the_file_without_its_secrets(desk, folder):
    with serving(folder) as server:
        signed = server.url.replace("//", "//me:hush@") + "/a.root?v=1&authz=a%2Fb-hush"
        desk.data(X, {"path": signed, "tree": "tree"})
        desk.data(X, {"path": [f"{server.url}/{n}.root" for n in ("a", "small")], "histogram": "h"})
        with pytest.raises(InputError, match="404") as caught:
            desk.data(X, signed.replace("a.root", "b.root"))
    assert server.paths[0] == "/a.root?v=1&authz=a%2Fb-hush"
    assert "hush" not in f"{desk.ledger} {caught.value}"
    first, second, small = desk.ledger.inputs.values()
    assert first == second
    assert first.startswith(f"{(folder / 'a.root').stat().st_size} bytes")
    assert small == hashlib.sha256((folder / "small.root").read_bytes()).hexdigest()


@pytest.mark.parametrize("tree", ["tree", "rntuple"])
@pytest.mark.parametrize("fault", ["broken", "short", "shifted", "drop", "error", "no ranges"])
def test_a_fault_at_any_request_is_an_error(desk, folder, tree, fault):
    with serving(folder) as server:
        desk.data(X, {"path": f"{server.url}/a.root", "tree": tree})
        for healthy in range(1, len(server.paths)):
            server.fault, server.healthy, server.paths = fault, healthy, []
            with pytest.raises(InputError, match="could not be transferred"):
                desk.data(X, {"path": f"{server.url}/a.root", "tree": tree})


def test_a_redirect_keeps_its_signature(desk, folder):
    with serving(folder) as server:
        assert desk.data(X, {"path": f"{server.url}/moved.root", "tree": "tree"}).tolist() == COUNTS
    assert set(server.paths) == {"/moved.root", REDIRECTS["/moved.root"]}


def test_a_file_that_changes_is_an_error(desk, folder):
    with serving(folder, "replaced", healthy=3) as server, pytest.raises(InputError) as caught:
        desk.data(X, {"path": f"{server.url}/a.root", "tree": "tree"})
    assert "changed while it was read" in str(caught.value)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"path": "/cut.root"}, "is truncated"),
        ({"path": "/login.root"}, "web page"),
        ({"path": "/loop.root"}, "too many redirects"),
        ({"path": "/a.csv"}, "only ROOT files"),
        ({"path": "/a", "column": 0}, "only ROOT files"),
        ({"path": "/*.root"}, "List the files"),
        ({"path": "/a.root:tree"}, "as its `tree`"),
    ],
)
def test_wrong_addresses(desk, folder, source, message):
    with serving(folder) as server, pytest.raises(InputError, match=message):
        desk.data(X, {**source, "path": server.url + source["path"]})


@pytest.mark.parametrize(("scheme", "listens"), [("http", False), ("http", True), ("root", False)])
def test_a_refusing_or_silent_server(desk, monkeypatch, scheme, listens):
    if scheme == "root":
        pytest.importorskip("XRootD")
    monkeypatch.setattr(remote, "PATIENCE", 1 if scheme == "root" else 0.2)
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        if listens:
            bound.listen()
        with pytest.raises(InputError, match="could not be transferred"):
            desk.data(X, f"{scheme}://127.0.0.1:{bound.getsockname()[1]}//a.root")


@pytest.mark.parametrize(("scheme", "library"), [("https", "aiohttp"), ("root", "XRootD.client")])
def test_the_missing_extra_is_named(desk, monkeypatch, scheme, library):
    monkeypatch.setitem(sys.modules, library, None)
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"deficithawk\[remote\]"):
            desk.data(X, f"{scheme}://127.0.0.1:{bound.getsockname()[1]}//a.root")


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not on the PATH")
def test_https_checks_the_certificate(desk, folder, monkeypatch):
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    )
    subprocess.run(command.split(), cwd=desk.folder, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(desk.folder / "cert.pem", desk.folder / "key.pem")
    with serving(folder, context=context) as server:
        source = {"path": f"{server.url}/a.root", "tree": "tree"}
        with pytest.raises(InputError, match="certificate"):
            desk.data(X, source)
        monkeypatch.setenv("SSL_CERT_FILE", str(desk.folder / "cert.pem"))
        assert desk.data(X, source).tolist() == COUNTS


@contextmanager
def xrootd(folder):
    """A real server on a port of its own choosing, which it leaves in its log."""
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        home.chmod(0o777)
        (home / "config").write_text(f"all.export / r/o\noss.localroot {folder}\n")
        command = ["xrootd", "-p", "any", "-c", "config", "-a", name, "-s", f"{name}/pid"]
        command += ["-R", "nobody"] if os.geteuid() == 0 else []
        with (
            (home / "log").open("w") as log,
            subprocess.Popen(command, cwd=home, stdout=log, stderr=log) as server,
        ):
            try:
                for _ in range(600):
                    text = (home / "log").read_text()
                    if (ready := re.search(r":(\d+) initialization completed", text)) or (
                        server.poll() is not None
                    ):
                        break
                    time.sleep(0.05)
                assert ready, text
                yield server, f"root://127.0.0.1:{ready[1]}/"
            finally:
                server.kill()


@pytest.mark.skipif(not shutil.which("xrootd"), reason="no xrootd server is on the PATH")
def test_xrootd(desk, folder):
    pytest.importorskip("XRootD")
    with xrootd(folder) as (_, url):
        for keys in SOURCES:
            assert desk.data(X, {"path": f"{url}/a.root", **keys}).tolist() == COUNTS
        with pytest.raises(InputError, match="is truncated"):
            desk.data(X, f"{url}/cut.root")
        with pytest.raises(InputError, match=r"(?i)no such file"):
            desk.data(X, f"{url}/absent.root")
        shutil.copy(folder / "a.root", folder / "shrinks.root")
        (file,) = find_files(f"{url}/shrinks.root", desk.folder, "data", desk.ledger)
        with (
            pytest.raises(InputError, match="could not be transferred"),
            open_table(file, {"tree": "tree"}, [], "data", desk.ledger) as table,
        ):
            os.truncate(folder / "shrinks.root", 100_000)
            list(table.chunks([table.key("c")]))
