//! `synclane-bindgen MODULE FOLDER` does what `wasm-bindgen --target web` does. That command
//! also has a test runner with a web server, and takes several times as long to build.

use wasm_bindgen_cli_support::Bindgen;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    let [module, folder] = arguments.as_slice() else {
        return Err("usage: synclane-bindgen MODULE FOLDER".into());
    };
    Bindgen::new()
        .input_path(module)
        .out_name("synclane")
        .web(true)?
        .omit_default_module_path(true)
        .typescript(false)
        .remove_producers_section(true)
        .generate(folder)?;
    Ok(())
}
