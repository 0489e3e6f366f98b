//! Answers each line on stdin with the present figures. The end of stdin ends the load, so none outlives its starter.

use serde_json::Value;
use tokio::sync::mpsc;

pub(crate) async fn serve(figures: impl Fn() -> Value) {
    let (sender, mut questions) = mpsc::unbounded_channel();
    std::thread::spawn(move || std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
    while questions.recv().await.is_some() {
        println!("{}", figures());
    }
}
