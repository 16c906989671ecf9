"""Redis Cluster clients, with their default settings, and three nodes."""

import subprocess

import pytest
import redis
from conftest import free_ports, node_test


@pytest.fixture
def ports(site):
    ports = free_ports(3)
    nodes = ",".join(f"127.0.0.1:{port}" for port in ports)
    for port in ports:
        site.node(0, port, "--cluster-nodes", nodes)
    return ports


def sizes(ports):
    return [redis.Redis(host="127.0.0.1", port=port).dbsize() for port in ports]


def test_redis_py(ports):
    client = redis.RedisCluster(host="127.0.0.1", port=ports[1])
    pairs = {f"key{number}".encode(): b"%d" % number for number in range(300)}
    assert client.mset_nonatomic(pairs)
    assert client.mget_nonatomic(list(pairs)) == list(pairs.values())
    assert sorted(client.scan_iter()) == sorted(pairs)
    assert min(sizes(ports)) > 70
    assert client.pipeline().incr("key1").incr("key2").get("x").execute() == [2, 3, None]
    assert client.mset({"{u}a": 1, "{u}b": 2}) and client.rename("{u}a", "{u}c")
    assert len(client.cluster_nodes()) == len(client.cluster_shards()) == 3
    for key in ["", "a", "{}a", "{a}{b}", "a{b", "é"]:
        assert client.cluster_keyslot(key) == client.keyslot(key)


def test_redis_cli(ports):
    def cli(*arguments, **options):
        command = ["redis-cli", "-h", "127.0.0.1", "-p", str(ports[0]), *arguments]
        return subprocess.check_output(command, text=True, timeout=60, **options)

    cli("-c", input="".join(f"SET key{number} {number}\n" for number in range(30)))
    assert sum(sizes(ports)) == 30 and min(sizes(ports)) > 0
    assert [cli("-c", "GET", f"key{number}") for number in range(30)] == [
        f"{number}\n" for number in range(30)
    ]
    assert "All 16384 slots covered" in cli("--cluster", "check", f"127.0.0.1:{ports[0]}")


def test_node_clients(ports):
    node_test("cluster.test.mjs", ports[2])
    assert min(sizes(ports)) > 40
