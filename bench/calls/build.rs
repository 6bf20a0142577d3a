//! Generates tonic's client and server.

fn main() {
    #[cfg(feature = "peers")]
    {
        use tonic_build::manual::{Builder, Method, Service};
        let method = Method::builder().name("greet").route_name("Greet");
        let method = method.input_type("super::Greeting").output_type("super::Greeted");
        let method = method.codec_path("tonic_prost::ProstCodec").build();
        let service = Service::builder().name("Greeter").package("bench").method(method).build();
        Builder::new().compile(&[service]);
    }
}
