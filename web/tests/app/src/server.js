// Code of the project that runs under Node.js.

export * from "synclane";
