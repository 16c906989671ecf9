"""deploy/haproxy.cfg in front of three nodes."""

import http.client
import json
import random
from contextlib import closing
from urllib.parse import quote

import pytest
from conftest import eventually, free_ports


def ask(port, method, path, body=None, headers=None):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, body, headers or {})
        reply = connection.getresponse()
        return reply.status, reply.read()


@pytest.fixture
def proxy(site):
    """The proxy's port, and each node's port and process."""
    front, *ports = free_ports(4)
    nodes = {port: site.node(port, 0) for port in ports}
    config = site.configure("haproxy.cfg", dict(zip(range(9090, 9094), [front, *ports])))
    site.start(front, "haproxy", "-db", "-f", config)
    return front, nodes


def entries(nodes):
    return [json.loads(ask(port, "GET", "/api/v1/stats")[1])["entries"] for port in nodes]


def escaped(key):
    units = key.encode("utf-16-be").hex().upper()
    return '"' + "".join(f"\\u{units[at : at + 4]}" for at in range(0, len(units), 4)) + '"'


def test_a_key_reaches_one_node_on_every_route_however_it_is_spelled(proxy):
    front, nodes = proxy
    rng = random.Random(1)
    pieces = [*'aZ0 +/?#%&"\\\n\t\0\x7fé£ключ键😀{}:,', "\\u0041", '"id":7,', "%41", "cache/"]
    texts = {"".join(rng.choices(pieces, k=rng.randint(1, 6))) for _ in range(150)}
    integers = [0, -5, 2**53 + 1, 10**30, *(rng.getrandbits(64) for _ in range(20))]
    for key in [*sorted(texts), *integers]:
        text = str(key)
        names = [quote(text, safe=""), quote(text, safe="/+:,&")]
        names.append("".join(f"%{byte:02x}" for byte in text.encode()))
        ids = [json.dumps(key), json.dumps(text, ensure_ascii=False), escaped(text)]
        ids.append(json.dumps(text).replace("/", "\\/"))
        bodies = [f'{{"id":{spelled},"entry":1}}' for spelled in ids]
        bodies.append(f'\ufeff\r\n{{"entry": {{"id": 1.5, "a": [{{"id": 2}}]}},\r\n"id" : {ids[0]} }}')
        for body in bodies:
            assert ask(front, "POST", "/cache", body.encode())[0] == 201, body
        for name in names:
            assert ask(front, "POST", f"/cache/{name}", "2")[0] == 201, name
            assert ask(front, "PUT", f"/api/v1/cache/{name}?ttl=1h", "3")[0] == 201, name
        holders = [port for port in nodes if ask(port, "GET", f"/cache/{names[0]}")[0] == 200]
        assert len(holders) == 1, key
        assert ask(front, "GET", f"/cache/{names[1]}") == (200, b"3")


def test_keys_with_no_ascii_in_them_are_spread_too(proxy):
    front, nodes = proxy
    for number in range(600):
        assert ask(front, "PUT", "/api/v1/cache/" + quote(chr(0x4E00 + number)), "")[0] == 201
    assert min(entries(nodes)) > 140


def test_a_large_or_deep_entry_passes_if_its_id_comes_first(proxy):
    front, _ = proxy
    for number, entry in enumerate([json.dumps("x" * 1_000_000), "[" * 100 + "]" * 100] * 5):
        assert ask(front, "POST", "/cache", f'{{"id":{number},"entry":{entry}}}')[0] == 201
        assert ask(front, "GET", f"/cache/{number}") == (200, entry.encode())


def test_what_cannot_be_routed_is_refused_and_not_stored(proxy):
    front, nodes = proxy
    latin = {"Content-Type": "application/json; charset=ISO-8859-1"}
    for body, headers in [
        ('{"id":"a","entry":1}'.encode("utf-16"), None),
        (json.dumps({"entry": "x" * 100_000, "id": "a"}), None),
        ('{"id":"é","entry":1}'.encode("latin-1"), latin),
        ("", None),
    ]:
        status, reply = ask(front, "POST", "/cache", body, headers)
        assert (status, json.loads(reply)["error"]["code"]) == (400, "bad_id")
    assert ask(front, "PUT", "/api/v1/cache/100%", "")[0] == 400
    for path in ["/api/v1/cache/clear", "/api/v1/cache/%63lear", "/api/v1/snapshot"]:
        status, reply = ask(front, "POST", path)
        assert status == 404 and b"each node" in reply
    assert entries(nodes) == [0, 0, 0]
    assert ask(front, "GET", "/healthz")[0] == 200


def test_only_the_keys_of_a_dead_node_miss(proxy):
    front, nodes = proxy
    paths = [f"/api/v1/cache/key{number}" for number in range(600)]
    for path in paths:
        assert ask(front, "PUT", path, path)[0] == 201
    port, node = nodes.popitem()
    lost = [path for path in paths if ask(port, "GET", path)[0] == 200]
    assert 140 < len(lost) < 260
    node.kill()
    node.wait()
    eventually(lambda: ask(front, "GET", lost[0])[0] == 404)
    for path in paths:
        status, value = ask(front, "GET", path)
        assert status == 404 if path in lost else (status, value) == (200, path.encode())
    assert ask(front, "PUT", lost[0], "new")[0] == 201
    assert ask(front, "GET", lost[0]) == (200, b"new")
