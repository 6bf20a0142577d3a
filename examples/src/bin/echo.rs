//! A raw session: `echo [ADDRESS]` sends each line back. Try it with `nc localhost 7007`.

use wirecall::{
    Fault,
    stream::raw::{Handler, Server, Session, codec::LinesCodec},
};

#[derive(Default)]
struct Echo {
    lines: u64,
}

impl Handler for Echo {
    type In = String;
    type Out = String;

    async fn start(&mut self, session: &Session<String>) -> Result<(), Fault> {
        Ok(session.send(format!("you are session {}; `quit` leaves", session.id())).await?)
    }

    async fn message(&mut self, session: &Session<String>, line: String) -> Result<(), Fault> {
        if line == "quit" {
            session.close();
            return Ok(());
        }
        self.lines += 1;
        Ok(session.send(line).await?)
    }

    async fn timeout(&mut self, session: &Session<String>) -> Result<(), Fault> {
        session.close();
        Ok(session.send("you have been quiet for too long".into()).await?)
    }

    async fn close(&mut self, session: &Session<String>, _: Option<Fault>) {
        println!("session {} has left after {} lines", session.id(), self.lines);
    }
}

#[tokio::main]
async fn main() -> Result<(), wirecall::BoxError> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "net.tcp://localhost:7007".into());
    let server = Server::bind(address, LinesCodec::new(), Echo::default).await?;
    println!("listening at {}", server.address());
    tokio::signal::ctrl_c().await?;
    server.shutdown().await;
    Ok(())
}
