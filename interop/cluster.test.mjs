// Node's cluster clients, with their default settings. test_cluster.py starts the nodes.
import assert from "node:assert/strict";
import { test } from "node:test";
import { require, url } from "./packages.mjs";

async function roundTrip(client, prefix) {
  const keys = Array.from({ length: 100 }, (_, number) => `${prefix}${number}`);
  await Promise.all(keys.map((key) => client.set(key, key)));
  assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);
}

test("ioredis", async (t) => {
  const client = new (require("ioredis").Cluster)([url]);
  t.after(() => client.disconnect());
  await roundTrip(client, "io");
  assert.deepEqual(await client.multi().incr("{io}a").mget("{io}a", "{io}b").exec(), [
    [null, 1],
    [null, ["1", null]],
  ]);
});

test("node-redis", async (t) => {
  const client = require("redis").createCluster({ rootNodes: [{ url }] });
  await client.connect();
  t.after(() => client.destroy());
  await roundTrip(client, "node");
  assert.deepEqual(await client.multi().incr("{n}a").get("{n}b").exec(), [1, null]);
});
