"""What Debian's Redis exporter reads, and limits that need a mount namespace to set up."""

import os
import re
import subprocess
import urllib.request

import pytest
import redis
from conftest import free_ports

UNSHARE = ["unshare", "--mount", "--map-root-user"]
needs_mounts = pytest.mark.skipif(
    subprocess.run([*UNSHARE, "true"], check=False).returncode != 0,
    reason="this system gives no mount namespace",
)


def test_the_exporter_finds_what_dashboards_show_and_causes_no_error(site):
    http, resp, own = free_ports(3)
    site.node(http, resp)
    addresses = ["-redis.addr", f"127.0.0.1:{resp}", "-web.listen-address", f"127.0.0.1:{own}"]
    site.start(own, "prometheus-redis-exporter", *addresses)
    client = redis.Redis("127.0.0.1", resp)
    client.set("k", "v", ex=600)
    client.get("k")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    before = client.info()["total_error_replies"]
    page = direct.open(f"http://127.0.0.1:{own}/metrics").read().decode()
    for line in [
        "up 1",
        'db_keys_expiring{db="db0"} 1',
        'commands_total{cmd="set"} 1',
        'commands_duration_seconds_total{cmd="get"} ',
        "keyspace_hits_total 1",
        "connected_clients 2",
        "memory_used_rss_bytes [1-9]",
        "memory_max_bytes 6.7",
        "net_input_bytes_total [1-9]",
        "net_output_bytes_total [1-9]",
        "cpu_user_seconds_total ",
        "slowlog_length ",
        "rdb_changes_since_last_save 1",
        f'instance_info{{.*run_id="[0-9a-f]{{40}}".*tcp_port="{resp}"',
    ]:
        assert re.search(f"^redis_{line}", page, re.MULTILINE), line
    assert client.info()["total_error_replies"] == before
    assert {entry["cmd"] for entry in client.client_list()} >= {"client|list"}


def first_line(folder, setup, flags):
    """Of a server that starts in a mount namespace of its own, after the commands in `setup`."""
    script = f'{setup} && exec "$LARDER" serve --port 0 --resp-port 0 {flags}'
    command = [*UNSHARE, "sh", "-c", script]
    variables = {name: os.environ[name] for name in ("PATH", "LARDER")}
    with subprocess.Popen(command, cwd=folder, env=variables, stderr=subprocess.PIPE) as server:
        line = server.stderr.readline().decode()
        server.kill()
    return line


@needs_mounts
def test_a_snapshot_that_is_a_mounted_file_is_refused(tmp_path):
    line = first_line(tmp_path, "touch a b && mount --bind a b", "--snapshot b")
    assert line.startswith("larder: ") and "mount its folder instead" in line


@needs_mounts
def test_memory_high_sets_the_default_and_a_larger_limit_gets_a_warning(tmp_path):
    setup = "mount -t tmpfs none /sys/fs/cgroup && echo 268435456 >/sys/fs/cgroup/memory.high"
    assert "max-memory=128MiB" in first_line(tmp_path, setup, "")
    assert "256MiB that the cgroup allows" in first_line(tmp_path, setup, "--max-memory 200MiB")
