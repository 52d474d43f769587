import * as chat from "../example/chat.js";
import chatSchema from "../example/schema.js";
import * as chatFunctions from "../example/synclane.js";
import schema from "../template/schema.js";
import * as functions from "../template/synclane.js";
import type { App } from "./deployment.js";

/** A project as `synclane-convex init` leaves it. */
export const plainApp: App = { schema, modules: { synclane: functions } };

/** The example with threads and messages. */
export const chatApp: App = { schema: chatSchema, modules: { synclane: chatFunctions, chat } };
