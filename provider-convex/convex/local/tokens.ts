// The local server's identity provider: JWTs signed with HS256.

import { createHmac } from "node:crypto";

export interface Identity {
  sub: string;
  /** Unix seconds. */
  exp: number;
}

export function signToken(secret: string, identity: Identity): string {
  const encode = (part: object): string => Buffer.from(JSON.stringify(part)).toString("base64url");
  const body = `${encode({ alg: "HS256", typ: "JWT" })}.${encode(identity)}`;
  return `${body}.${signature(secret, body)}`;
}

/** Whose the token is, or none if it is not signed with `secret`. It may have expired. */
export function readToken(secret: string, token: string): Identity | undefined {
  const [header = "", claims = "", signed] = token.split(".");
  if (signed !== signature(secret, `${header}.${claims}`)) return undefined;
  const { sub, exp } = JSON.parse(Buffer.from(claims, "base64url").toString()) as Partial<Identity>;
  return typeof sub === "string" && typeof exp === "number" ? { sub, exp } : undefined;
}

function signature(secret: string, body: string): string {
  return createHmac("sha256", secret).update(body).digest("base64url");
}
