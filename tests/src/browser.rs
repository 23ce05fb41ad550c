//! Enough of a browser for pages that need no script: cookies, redirects and forms.

use crate::{ISSUER, http};
use countersign_shared::listen::Address;
use std::{collections::BTreeMap, net::SocketAddr};

pub type Fields<'a> = &'a [(&'a str, &'a str)];

#[derive(Clone)]
pub struct Browser {
    /// Each request goes to the next of these.
    replicas: Vec<SocketAddr>,
    turn: usize,
    pub cookies: BTreeMap<String, String>,
    pub headers: Vec<(&'static str, String)>,
}

/// Where a browser comes to rest: at a page of the authority's, or at a redirect to another site.
#[derive(Debug)]
pub struct Page {
    pub path: String,
    pub reply: http::Reply,
}

pub fn encode(fields: Fields) -> String {
    let mut encoder = form_urlencoded::Serializer::new(String::new());
    encoder.extend_pairs(fields).finish()
}

/// `base`, with `changes` in place of those of the same name. An empty value removes one.
pub fn overridden<'a>(base: Fields<'a>, changes: Fields<'a>) -> Vec<(&'a str, &'a str)> {
    let is_kept = |(name, _): &&(&str, &str)| changes.iter().all(|(other, _)| other != name);
    let all = base.iter().filter(is_kept).chain(changes);
    all.filter(|(_, value)| !value.is_empty())
        .copied()
        .collect()
}

impl Browser {
    pub fn new(replicas: &[SocketAddr]) -> Self {
        Self {
            replicas: replicas.into(),
            turn: 0,
            cookies: BTreeMap::new(),
            headers: Vec::new(),
        }
    }

    /// One request, with no redirect followed.
    pub async fn send(&mut self, method: &str, path: &str, body: &str) -> http::Reply {
        self.turn += 1;
        let address = Address::Tcp(self.replicas[self.turn % self.replicas.len()]);
        let pairs = self.cookies.iter();
        let cookies: Vec<_> = pairs
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        let cookies = cookies.join("; ");
        let mut headers = vec![("cookie", &*cookies)];
        headers.extend(self.headers.iter().map(|(name, value)| (*name, &**value)));
        let mut connection = http::Connection::open(&address).await;
        let reply = connection.send(method, path, &headers, body).await;
        for cookie in reply.headers.get_all("set-cookie") {
            let pair = cookie.to_str().unwrap().split(';').next().unwrap();
            match pair.split_once('=').unwrap() {
                (name, "") => self.cookies.remove(name),
                (name, value) => self.cookies.insert(name.into(), value.into()),
            };
        }
        reply
    }

    async fn follow(&mut self, method: &str, url: &str, body: &str) -> Page {
        let mut path = url.strip_prefix(ISSUER).unwrap_or(url).to_owned();
        let mut reply = self.send(method, &path, body).await;
        for _ in 0..10 {
            if reply.status != 303 || !reply.header("location").starts_with('/') {
                return Page { path, reply };
            }
            path = reply.header("location").into();
            assert!(
                !path.starts_with("//") && !path.starts_with("/\\"),
                "{path}"
            );
            reply = self.send("GET", &path, "").await;
        }
        panic!("redirects without end, at {path}");
    }

    pub async fn get(&mut self, url: &str) -> Page {
        self.follow("GET", url, "").await
    }

    pub async fn post(&mut self, url: &str, fields: Fields<'_>) -> Page {
        self.follow("POST", url, &encode(fields)).await
    }

    /// Sends the page's form that has this action, with its hidden fields and these.
    pub async fn submit(&mut self, page: &Page, action: &str, fields: Fields<'_>) -> Page {
        let hidden = page.hidden_fields(action);
        let hidden: Vec<_> = hidden
            .iter()
            .map(|(name, value)| (&**name, &**value))
            .collect();
        self.post(action, &overridden(&hidden, fields)).await
    }
}

fn attribute(tag: &str, name: &str) -> String {
    let (_, rest) = tag.split_once(&format!("{name}=\"")).unwrap();
    unescape(rest.split('"').next().unwrap())
}

/// Those of the form that this starts within.
pub fn hidden_fields_in(html: &str) -> Vec<(String, String)> {
    let form = html.split("</form>").next().unwrap();
    let tags = form.split("<input type=\"hidden\"").skip(1);
    tags.map(|tag| (attribute(tag, "name"), attribute(tag, "value")))
        .collect()
}

fn unescape(html: &str) -> String {
    let entities = [
        ("&#34;", "\""),
        ("&#39;", "'"),
        ("&#60;", "<"),
        ("&#62;", ">"),
        ("&#38;", "&"),
    ];
    let replace = |text: String, (entity, plain): &(&str, &str)| text.replace(entity, plain);
    entities.iter().fold(html.into(), replace)
}

impl Page {
    pub fn hidden_fields(&self, action: &str) -> Vec<(String, String)> {
        let Some((_, form)) = self.reply.body.split_once(&format!("action=\"{action}\"")) else {
            panic!("no form goes to {action}: {}", self.text())
        };
        hidden_fields_in(form)
    }

    /// The target of the link that has this text.
    pub fn link(&self, text: &str) -> String {
        let (before, _) = self.reply.body.split_once(&format!(">{text}</a>")).unwrap();
        attribute(before.rsplit_once("<a ").unwrap().1, "href")
    }

    /// What a reader sees.
    pub fn text(&self) -> String {
        let pieces = self.reply.body.split('<');
        let text: String = pieces
            .filter_map(|piece| Some(piece.split_once('>')?.1))
            .collect();
        unescape(&text.split_whitespace().collect::<Vec<_>>().join(" "))
    }

    /// It must be a page of this status that has these words.
    #[track_caller]
    pub fn says(&self, status: u16, words: &str) -> &Self {
        let is_so = self.reply.status == status && self.text().contains(words);
        let Self { path, reply } = self;
        let place = reply.headers.get("location");
        assert!(
            is_so,
            "{path} gave {} {place:?}: {}",
            reply.status,
            self.text()
        );
        self
    }

    /// Where the browser is sent.
    #[track_caller]
    pub fn location(&self) -> &str {
        assert_eq!(self.reply.status, 303, "{}: {}", self.path, self.text());
        self.reply.header("location")
    }

    /// The parameters that the browser is sent away with.
    #[track_caller]
    pub fn answer(&self) -> BTreeMap<String, String> {
        let (_, query) = self.location().split_once(['?', '#']).unwrap_or_default();
        let pairs = form_urlencoded::parse(query.as_bytes());
        pairs.into_owned().collect()
    }
}
