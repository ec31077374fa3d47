// The tests share a server, a browser and a booted guest, so they run in one process.

import { after } from "node:test";
import { closeAll } from "./support.js";
import "./lists.js";
import "./session.js";
import "./timeline.js";
import "./aarch64.js";

after(closeAll);
