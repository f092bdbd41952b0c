import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hil.timing import read_capture


def spawn(*arguments):
    # A job in the background inherits a deaf ear to Ctrl-C.
    script = "import signal, hil.cli; signal.signal(2, signal.default_int_handler); exit(hil.cli.main())"
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_emulate_serves_captures_that_outlive_ctrl_c_and_a_kill(files):
    with spawn("emulate", "type2.toml", "--real-time", "--json", "--seconds", "3600") as server:
        try:
            text = json.loads("".join(iter(server.stdout.readline, "}\n")) + "}")["bench"]
            # These processes have the real clock, so they get a timeout that they will not reach.
            Path("bench.toml").write_text(text.replace("\nresource =", "\ntimeout_s = 600\nresource ="))
            for way in (signal.SIGINT, signal.SIGKILL):
                path = Path(f"{way.name}.txt")
                with spawn("capture", "--bench", "bench.toml", "--count", "100000", "--out", path) as client:
                    while not (path.exists() and path.read_text().count("\n") > 700):
                        assert client.poll() is None, client.stderr.read()
                        time.sleep(0.05)
                    client.send_signal(way)
                    assert "Traceback" not in client.communicate()[1]
                record = read_capture(path)
                assert 700 < record.samples < 100_000 and record.simulated and not record.missing
        finally:
            server.send_signal(signal.SIGINT)
        assert server.wait() == 0


def test_the_model_is_ready_before_an_instrument_is_served(files):
    """On a first run it is compiled, which takes longer than any driver waits for a reply."""
    script = (
        "import sys, hil.bench, hil.fixed\n"
        "hil.bench.VirtualBench(hil.fixed.load_design('type2.toml')).close()\n"
        "kernel = sys.modules['hil.fixed.model.kernel']\n"
        "print(len(kernel.top.run.signatures), len(kernel.nco.find_edges.signatures))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "1 1\n"
