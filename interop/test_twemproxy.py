"""deploy/twemproxy.yml in front of three nodes."""

import pytest
import redis
from conftest import eventually, free_ports, node_test


@pytest.fixture
def proxy(site):
    """The proxy's port, and each node's port and process."""
    front, stats, *ports = free_ports(5)
    nodes = {port: site.node(0, port) for port in ports}
    config = site.configure("twemproxy.yml", dict(zip([7788, 7791, 7792, 7793], [front, *ports])))
    site.start(front, "nutcracker", "-c", config, "-a", "127.0.0.1", "-s", stats)
    return front, nodes


def connect(port):
    """With the settings that docs/scaling.md gives."""
    return redis.Redis(host="127.0.0.1", port=port, protocol=2, driver_info=None)


def test_redis_py(proxy):
    client = connect(proxy[0])
    pairs = {f"key{number}": b"%d" % number for number in range(100)}
    assert client.mset(pairs) and client.mget(list(pairs)) == list(pairs.values())
    pipeline = client.pipeline(transaction=False)
    assert pipeline.set("n", 1, ex=100).incr("n").delete("n", "key1").execute() == [True, 2, 2]


def test_node_clients(proxy):
    node_test("twemproxy.test.mjs", proxy[0])


def test_a_dead_node_is_ejected_and_only_its_keys_miss(proxy):
    front, nodes = proxy
    client, keys = connect(front), [b"key%d" % number for number in range(600)]
    assert client.mset({key: key for key in keys})
    port, node = nodes.popitem()
    lost = connect(port).keys()
    assert 140 < len(lost) < 260
    node.kill()
    node.wait()

    def misses():
        try:
            return client.get(lost[0]) is None
        except redis.ResponseError:
            return False

    eventually(misses)
    assert client.mget(keys) == [None if key in lost else key for key in keys]
    assert client.set(lost[0], "new") and client.get(lost[0]) == b"new"
