// The packages that `install` fetched, and the address under test.
import { createRequire } from "node:module";

export const require = createRequire(new URL("../target/interop/node/", import.meta.url));
export const url = `redis://127.0.0.1:${process.env.RESP_PORT}`;
