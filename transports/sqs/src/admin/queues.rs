//! Lists the queues of an account in one region.

use std::collections::HashSet;

use wirecall_core::{
    Result,
    transport::{Address, ListedQueue},
};

use crate::{address::Settings, client::Client};

/// Lists every queue, except those that are the dead-letter queue of another in the list.
pub(crate) async fn list(
    client: &Client,
    settings: &Settings,
    address: &Address,
) -> Result<Vec<ListedQueue>> {
    let mut names = client.queue_names().await?;
    // SQS lists only the caller's own queues, whichever account the address names.
    if settings.account.is_some() && !names.contains(&settings.name) {
        return Err(address.error(
            "SQS lists only your own account's queues, and this queue is not among them; \
             write `net.sqs://REGION/QUEUE` with no `account` to list yours",
        ));
    }
    let dead_letter_queue =
        |name: &String| Settings { name: name.clone(), ..settings.clone() }.dead_letters();
    let helpers: HashSet<_> =
        names.iter().filter_map(dead_letter_queue).map(|it| it.name).collect();
    names.retain(|name| !helpers.contains(name));

    // In each form of address, the queue's name ends the path.
    let address = address.to_string();
    let (location, options) = address.split_at(address.find('?').unwrap_or(address.len()));
    let parent = location.rsplit_once('/').map_or(location, |(parent, _)| parent);
    let listed = |name: &String| ListedQueue::new(name, format!("{parent}/{name}{options}"));
    Ok(names.iter().map(listed).collect())
}
