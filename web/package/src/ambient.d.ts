// What build.js supplies.

/** The version in package.json. */
declare const PACKAGE_VERSION: string;

/** The glue that wasm-bindgen generates for the crate in web/engine. */
declare module "synclane-engine" {
  export default function init(from: { module_or_path: BufferSource | WebAssembly.Module }): Promise<unknown>;

  export function open(optionsJson: string, host: Host): Promise<Engine>;

  /** An open replica. engine.ts lists the methods with their arguments and results. */
  export interface Engine {
    call(method: string, argumentsJson: string, requestJson?: string): Promise<string>;
    /** Calls back with the first result soon, and then with each changed one. Returns the function that cancels it. */
    subscribe(method: string, argumentsJson: string, callback: (error: unknown, json?: string) => void): () => void;
    close(): Promise<void>;
  }

  export interface Host {
    token(request: { source: string; refused: boolean }): Promise<string | null>;
    /** The module can no longer be used. What it had committed is safe. */
    panicked(message: string): void;
  }
}
