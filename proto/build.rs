//! Compiles the `.proto` files without protoc.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=wire");
    let files = protox::compile(["terminal.proto", "node.proto"], ["wire"])?;
    prost_build::Config::new()
        .btree_map(["."])
        .bytes([".berth.v1.StdinData", ".berth.v1.StdoutData", ".berth.v1.Repaint", ".berth.v1.Parcel"])
        .type_attribute(".", "#[derive(serde::Serialize, serde::Deserialize)]")
        .message_attribute(".", "#[serde(default)]")
        .message_attribute(".berth.v1.SandboxKey", "#[derive(PartialOrd, Ord)]")
        .compile_fds(files)?;
    Ok(())
}
