"""deploy/kubernetes.yaml against the published schema, and its pods as processes on loopback."""

import os
import re
import subprocess
import urllib.request

import kubernetes_validate
import pytest
import redis
import yaml
from conftest import DEPLOY, free_ports

ALONE = (DEPLOY / "kubernetes.yaml").read_text()
CLUSTER = ALONE.replace("replicas: 1", "replicas: 3").replace("# - {name:", "- {name:")


@pytest.mark.parametrize("text", [ALONE, CLUSTER])
def test_it_matches_the_schema(text):
    version = kubernetes_validate.utils.latest_version()
    service, pods = yaml.safe_load_all(text)
    for resource in (service, pods):
        kubernetes_validate.validate(resource, version, strict=True)
    assert service["spec"]["selector"] == pods["spec"]["template"]["metadata"]["labels"]
    assert service["metadata"]["name"] == pods["spec"]["serviceName"]
    pods["spec"]["replica"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(pods, version, strict=True)


def start_pod(site, container, number, http, resp):
    """Does the kubelet's work, with loopback addresses for names and folders for volumes."""
    variables = {"LARDER_PORT": str(http), "LARDER_RESP_PORT": str(resp)}
    for variable in container["env"]:
        value = variable.get("value", f"larder-{number}")
        variables[variable["name"]] = re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], value)
    for name, value in variables.items():
        value = re.sub(r"larder-(\d)\.larder:7788", rf"127.0.0.1\1:{resp}", value)
        for mount in container["volumeMounts"]:
            folder = site.folder / f"{mount['name']}-{number}"
            folder.mkdir(exist_ok=True)
            value = re.sub(f"^{mount['mountPath']}/", f"{folder}/", value)
        variables[name] = value.replace("0.0.0.0", f"127.0.0.1{number}")
    (site.folder / f"secret-{number}" / "password").write_text("sesame")
    command = [os.environ["LARDER"], *container["args"]]
    return site.start(resp, *command, env=variables, host=variables["LARDER_BIND"]), variables


@pytest.mark.parametrize("text", [ALONE, CLUSTER])
def test_its_pods_pass_their_probes_and_restart_warm(site, text):
    spec = list(yaml.safe_load_all(text))[1]["spec"]
    (container,) = spec["template"]["spec"]["containers"]
    (http, resp), keys = free_ports(2), [f"key{number}" for number in range(30)]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for is_restart in (False, True):
        pods = [start_pod(site, container, number, http, resp) for number in range(spec["replicas"])]
        kind = redis.RedisCluster if len(pods) > 1 else redis.Redis
        client = kind("127.0.0.10", resp, password="sesame")
        assert [client.set(key, 1, get=True) for key in keys] == [b"1" if is_restart else None] * 30
        for process, variables in pods:
            for probe in ("livenessProbe", "readinessProbe"):
                path = container[probe]["httpGet"]["path"]
                assert direct.open(f"http://{variables['LARDER_BIND']}:{http}{path}").status == 200
            subprocess.run([os.environ["LARDER"], "ping"], env=variables, check=True)
            process.terminate()
            assert process.wait(60) == 0
