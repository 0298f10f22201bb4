//! Says why a message yields less than its sender hopes.

use crate::engine::{Engine, Match, Output};
use crate::message::{Channel, Message};
use crate::rule::Source;
use crate::topic::TopicTemplate;

/// The most keys of a payload that are named.
const MAX_KEYS: usize = 24;

impl Engine {
    /// Like [`read`](Self::read), and tells what was looked for in vain, or which mapping came closest.
    pub fn explain(&mut self, message: &Message, output: &mut Output) -> Vec<String> {
        output.notes = Some(Vec::new());
        let reach = self.read(message, output);
        let mut notes = output.notes.take().unwrap_or_default();
        match reach {
            Match::None => notes.push(self.closest(message)),
            Match::TopicOnly => {
                let mut keys = Vec::new();
                if crate::path::members(&crate::payload::text(message.payload), |key, _| {
                    keys.push(crate::scalar::quote(key))
                })
                .is_ok()
                {
                    keys.truncate(MAX_KEYS);
                    notes.push(format!("the payload's keys are [{}]", keys.join(", ")));
                }
            }
            Match::Full => {}
        }
        notes
    }

    fn closest(&self, message: &Message) -> String {
        let mut candidates = Vec::new();
        for (mapping, filters) in self.mappings().all.iter().zip(self.protocol_filters()) {
            let coded: Vec<TopicTemplate> = filters
                .iter()
                .map(|filter| TopicTemplate::from_filter(filter))
                .collect();
            let of_rules = mapping
                .rules
                .iter()
                .flat_map(|rule| rule.topics.iter().map(move |topic| (&rule.source, topic)));
            for (source, topic) in of_rules.chain(coded.iter().map(|topic| (&Source::Mqtt, topic)))
            {
                let (mut score, mut departure) = topic.compare(message.topic);
                if topic.capture(message.topic, |_, _| ()) {
                    score += 1.0;
                    departure = match (source, message.channel) {
                        _ if source.takes(message.channel) => {
                            "the protocol has no use for this topic".into()
                        }
                        (Source::Poll(poll), Channel::Poll { .. }) => {
                            format!("it polls `{}`", poll.path)
                        }
                        (Source::Poll(_), _) => "it is for a polled endpoint".into(),
                        (Source::Webhook, _) => "it is for a webhook".into(),
                        (Source::Mqtt, _) => "it is for MQTT".into(),
                    };
                } else if !source.takes(message.channel) {
                    score /= 2.0;
                }
                candidates.push((
                    score,
                    format!(
                        "closest is `{}` of the mapping `{}`, but {departure}",
                        topic.text, mapping.name
                    ),
                ));
            }
        }
        let closest = candidates
            .into_iter()
            .rev()
            .max_by(|a, b| a.0.total_cmp(&b.0));
        closest.map_or_else(
            || "there are no mappings or profiles".into(),
            |(_, closest)| format!("no mapping takes this topic; {closest}"),
        )
    }
}
