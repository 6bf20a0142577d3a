//! Bearer tokens.

use std::sync::{Arc, Mutex};

use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp, jwk::Jwk};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use wirecall::{ErrorKind, Producer, wcf::Soap};

use super::{CounterClient, JSON, TestServer, assert_response};

const OPTIONS: &str = "issuer=https://login.example&audience=post";
const SECRET: &str = "s3cret-s3cret-s3cret-s3cret-s3cret";

struct Issuer {
    header: Header,
    key: EncodingKey,
    public: String,
}

impl Issuer {
    fn new(id: &str) -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let mut header = Header::new(Algorithm::ES256);
        header.kid = Some(id.into());
        Self {
            header,
            key: EncodingKey::from_ec_der(&pair.serialize_der()),
            public: pair.public_key_pem(),
        }
    }

    fn with_secret(secret: &str) -> Self {
        let key = EncodingKey::from_secret(secret.as_bytes()).unwrap();
        Self { header: Header::new(Algorithm::HS256), key, public: String::new() }
    }

    /// A valid token with `changes` applied to its claims. A null value removes the claim.
    fn token(&self, changes: Value) -> String {
        let expiry = get_current_timestamp() + 3600;
        let claims =
            json!({"iss": "https://login.example", "aud": ["post"], "sub": "ada", "exp": expiry});
        let mut claims = claims.as_object().unwrap().clone();
        claims.extend(changes.as_object().unwrap().clone());
        claims.retain(|_, value| !value.is_null());
        jsonwebtoken::encode(&self.header, &claims, &self.key).unwrap()
    }

    fn set(&self) -> String {
        let mut key = Jwk::from_encoding_key(&self.key, Algorithm::ES256).unwrap();
        key.common.key_id = self.header.kid.clone();
        json!({"keys": [{"kty": "of a later kind"}, key]}).to_string()
    }
}

async fn call(server: &TestServer, operation: &str, token: &str) -> (u16, String) {
    server.post(operation, &format!("{JSON}authorization: bearer {token}\r\n"), "{}").await
}

#[tokio::test]
async fn only_a_signed_current_token_for_us_gets_in() {
    let (issuer, folder) = (Issuer::new("one"), tempfile::tempdir().unwrap());
    std::fs::write(folder.path().join("key.pem"), &issuer.public).unwrap();
    let server =
        TestServer::at(&format!("{OPTIONS}&jwt-key={}/key.pem", folder.path().display())).await;
    let (good, now) = (issuer.token(json!({})), get_current_timestamp());
    assert_response(call(&server, "/who", &good).await, 200, "ada - - - -");

    let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", good.split('.').nth(1).unwrap());
    for (token, why) in [
        (issuer.token(json!({"exp": now - 120})), "has expired"),
        (issuer.token(json!({"nbf": now + 600})), "not valid yet"),
        (issuer.token(json!({"aud": "bank"})), "another audience"),
        (issuer.token(json!({"iss": "me"})), "another issuer"),
        (issuer.token(json!({"exp": null})), "needs exp"),
        (issuer.token(json!({"aud": null})), "needs exp"),
        (Issuer::new("one").token(json!({})), "not signed with a key"),
        (Issuer::with_secret(&issuer.public).token(json!({})), "not signed with a key"),
        (unsigned, "not a signed JWT"),
    ] {
        let found = call(&server, "/who", &token).await;
        assert!(found.1.contains(r#"www-authenticate: Bearer error="invalid_token""#));
        assert_response(found, 401, why);
    }
    let unread =
        server.send("POST /counter/who", &format!("{JSON}content-length: 99\r\n"), "").await;
    assert_response(unread, 401, "www-authenticate: Bearer\r\n");
    assert_response(server.send("GET /counter?wsdl", "", "").await, 200, "wsdl:definitions");
}

#[tokio::test]
async fn a_policy_tells_401_from_403() {
    let server = TestServer::at(&format!("{OPTIONS}&anonymous=true&jwt-secret={SECRET}")).await;
    let token = |scope| Issuer::with_secret(SECRET).token(json!({"scope": scope}));
    assert_response(server.post("/who", JSON, "").await, 200, "- - -");
    assert_response(server.post("/open_safe", JSON, "").await, 401, "www-authenticate");
    assert_response(call(&server, "/who", "junk").await, 401, "invalid_token");
    assert_response(call(&server, "/open_safe", &token("staffer")).await, 403, "staff");
    assert!(server.call_log.lines().is_empty());

    let producer = Producer::builder(format!("{}?token={}", server.address, token("read staff")));
    let counter = CounterClient::from(producer.codec(Soap::basic_http()).connect().await.unwrap());
    counter.open_safe().await.unwrap();
    let error = counter.open_safe().header("Authorization", "Bearer junk").await.unwrap_err();
    assert!(error.kind() == ErrorKind::Denied && !error.to_string().contains("eyJ"), "{error}");
}

#[tokio::test]
async fn a_key_set_is_fetched_anew_for_a_new_key_but_not_for_every_request() {
    let (old, new) = (Issuer::new("old"), Issuer::new("new"));
    let served = Arc::new(Mutex::new((String::from("down"), 0)));
    let (own, listener) = (Arc::clone(&served), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let server =
        TestServer::at(&format!("{OPTIONS}&jwks=http://{}/keys", listener.local_addr().unwrap()))
            .await;
    let keys = axum::routing::get(async move || {
        let mut served = own.lock().unwrap();
        served.1 += 1;
        served.0.clone()
    });
    tokio::spawn(axum::serve(listener, axum::Router::new().route("/keys", keys)).into_future());
    let status = async |issuer: &Issuer| call(&server, "/who", &issuer.token(json!({}))).await.0;
    let publish = async |issuer: &Issuer| {
        served.lock().unwrap().0 = issuer.set();
        tokio::time::pause();
        tokio::time::advance(std::time::Duration::from_secs(11)).await;
        tokio::time::resume();
    };

    assert_eq!(status(&old).await, 503);
    publish(&old).await;
    assert_eq!([status(&old).await, status(&new).await, status(&new).await], [200, 401, 401]);
    publish(&new).await;
    assert_eq!([status(&new).await, status(&old).await], [200, 401]);
    assert_eq!(served.lock().unwrap().1, 3);
}
