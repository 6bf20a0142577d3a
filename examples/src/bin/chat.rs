//! A chat room, with calls in both directions. `chat serve [ADDRESS]` opens it, and
//! `chat NAME [ADDRESS]` joins. Each line that you type goes to every member, and `@NAME TEXT` to one.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use tokio::io::{AsyncBufReadExt, BufReader, stdin};
use wirecall::{BoxError, Context, Endpoint, Fault, Group, Host, Producer, Session};

#[wirecall::contract]
trait Room {
    /// Returns the names of the members.
    #[two_way(starts_session)]
    async fn join(&self, cx: &Context, name: String) -> Result<Vec<String>, Fault>;
    async fn say(&self, cx: &Context, text: String) -> Result<(), Fault>;
    async fn whisper(&self, cx: &Context, to: String, text: String) -> Result<(), Fault>;
}

/// The callback contract, which each member serves.
#[wirecall::contract]
trait Member {
    #[one_way]
    async fn hear(&self, line: String) -> Result<(), Fault>;
}

#[derive(Clone, Default)]
struct ChatRoom {
    members: Group,
    names: Arc<Mutex<BTreeMap<u64, String>>>,
}

impl ChatRoom {
    fn name_of(&self, cx: &Context) -> Result<String, Fault> {
        let id = cx.session().ok_or("a queue has no sessions")?.id();
        Ok(self.names.lock().unwrap().get(&id).ok_or("it has not joined")?.clone())
    }

    /// Sends `line` to every member. A member who has stopped reading does not delay the others.
    fn announce(&self, line: &str) -> wirecall::Result<()> {
        self.members.send(|member: MemberClient| member.hear(line.into())).map(drop)
    }

    fn leave(&self, session: &Session) {
        let name = self.names.lock().unwrap().remove(&session.id());
        name.inspect(|name| _ = self.announce(&format!("* {name} has left")));
    }
}

impl Room for ChatRoom {
    async fn join(&self, cx: &Context, name: String) -> Result<Vec<String>, Fault> {
        let session = cx.session().ok_or("a queue has no sessions")?;
        let mut names = self.names.lock().unwrap();
        if names.values().any(|other| *other == name) {
            return Err(Fault::visible(format!("{name} is here already")));
        }
        self.announce(&format!("* {name} has joined"))?;
        self.members.add(session);
        names.insert(session.id(), name);
        Ok(names.values().cloned().collect())
    }

    async fn say(&self, cx: &Context, text: String) -> Result<(), Fault> {
        Ok(self.announce(&format!("{}: {text}", self.name_of(cx)?))?)
    }

    async fn whisper(&self, cx: &Context, to: String, text: String) -> Result<(), Fault> {
        let id = self.names.lock().unwrap().iter().find(|it| *it.1 == to).map(|(&id, _)| id);
        let session = id.and_then(|id| self.members.get(id));
        let member: MemberClient =
            session.ok_or_else(|| Fault::visible(format!("{to} is not here")))?.client();
        Ok(member.hear(format!("{} whispers: {text}", self.name_of(cx)?)).await?)
    }
}

struct Terminal;

impl Member for Terminal {
    async fn hear(&self, line: String) -> Result<(), Fault> {
        show(&line);
        Ok(())
    }
}

/// Prints a line without its control codes, so that other members cannot control this terminal.
fn show(line: &str) {
    println!("{}", line.replace(char::is_control, " "));
}

async fn serve(address: &str) -> wirecall::Result<()> {
    let room = ChatRoom::default();
    let service = RoomService::new(room.clone());
    let endpoint = Endpoint::new(address).max_message_size(4096).on_disconnect(move |session| {
        room.leave(&session);
        async {}
    });
    let running = Host::new().serve(endpoint, service).start().await?;
    println!("listening at {}", running.status()[0].address);
    running.run().await
}

async fn chat(name: String, address: &str) -> Result<(), BoxError> {
    // This runs after each reconnect too, so the member joins again when the server is back.
    let join = move |session: Session| {
        let joining = session.client::<RoomClient>().join(name.clone());
        async {
            match joining.await {
                Ok(names) => show(&format!("* here: {}", names.join(", "))),
                Err(error) => show(&format!("* {error}")),
            }
        }
    };
    let producer = Producer::builder(address).serve(MemberService::new(Terminal)).on_connect(join);
    let room = RoomClient::from(producer.connect().await?);

    let mut lines = BufReader::new(stdin()).lines();
    while let Some(line) = lines.next_line().await? {
        let call = match line.strip_prefix('@').and_then(|rest| rest.split_once(' ')) {
            Some((to, text)) => room.whisper(to.into(), text.into()),
            None => room.say(line),
        };
        if let Err(error) = call.await {
            show(&format!("* {error}"));
        }
    }
    room.as_ref().close().await?;
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let mut arguments = std::env::args().skip(1);
    let name = arguments.next().ok_or("write `chat serve` or `chat NAME`")?;
    let address = arguments.next().unwrap_or_else(|| "net.tcp://localhost:9001/chat".into());
    if name == "serve" { Ok(serve(&address).await?) } else { chat(name, &address).await }
}
