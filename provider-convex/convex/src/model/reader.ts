import { invalid } from "./errors.js";
import { checkId } from "./limits.js";

/** Reads typed members from a caller's JSON object. It ignores unknown members, and treats `null` as absent. */
export class Reader {
  private readonly members: Record<string, unknown>;

  constructor(value: unknown, what: string) {
    if (typeof value !== "object" || value === null || Array.isArray(value)) {
      throw invalid(`${what} must be an object`);
    }
    this.members = value as Record<string, unknown>;
  }

  static parse(text: string): Reader {
    let value: unknown;
    try {
      value = JSON.parse(text);
    } catch {
      throw invalid("the request is malformed JSON");
    }
    return new Reader(value, "the request");
  }

  names(): string[] {
    return Object.keys(this.members);
  }

  has(name: string): boolean {
    return Object.hasOwn(this.members, name) && (this.members[name] ?? null) !== null;
  }

  isText(name: string): boolean {
    return typeof this.members[name] === "string";
  }

  /** A member that may be absent, as in `request.maybe("text", "checkpoint")`. */
  maybe<K extends "text" | "id" | "count" | "flag" | "texts" | "object">(
    type: K,
    name: string,
  ): ReturnType<Reader[K]> | undefined {
    return this.has(name) ? (this[type](name) as ReturnType<Reader[K]>) : undefined;
  }

  text(name: string): string {
    const value = this.members[name];
    if (typeof value !== "string") throw invalid(`${name} must be a string`);
    return value;
  }

  id(name: string): string {
    const id = this.text(name);
    checkId(name, id);
    return id;
  }

  count(name: string): number {
    const value = this.members[name];
    if (typeof value !== "number" || !Number.isInteger(value) || value < 0) {
      throw invalid(`${name} must be a whole number, zero or more`);
    }
    return value;
  }

  flag(name: string): boolean {
    const value = this.members[name];
    if (typeof value !== "boolean") throw invalid(`${name} must be true or false`);
    return value;
  }

  oneOf<T extends string>(name: string, choices: readonly T[]): T {
    const choice = choices.find((choice) => choice === this.members[name]);
    if (choice === undefined) throw invalid(`${name} must be one of ${choices.join(", ")}`);
    return choice;
  }

  list(name: string): unknown[] {
    const value = this.members[name];
    if (!Array.isArray(value)) throw invalid(`${name} must be an array`);
    return value;
  }

  texts(name: string): string[] {
    const list = this.list(name);
    if (!list.every((item) => typeof item === "string")) throw invalid(`${name} must hold strings`);
    return list;
  }

  object(name: string): Reader {
    return new Reader(this.members[name], name);
  }
}
