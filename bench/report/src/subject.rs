//! The subjects: the programs that are measured. Each is a binary named `with-NAME`.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Wirecall,
    Bare,
    Ruststream,
    Shove,
    Watermill,
}

impl Subject {
    pub fn name(self) -> &'static str {
        match self {
            Self::Wirecall => "wirecall",
            Self::Bare => "bare client",
            Self::Ruststream => "ruststream",
            Self::Shove => "shove",
            Self::Watermill => "Watermill",
        }
    }

    /// Whether this is another framework, as opposed to wirecall or the bare client.
    pub fn is_peer(self) -> bool {
        !matches!(self, Self::Wirecall | Self::Bare)
    }
}
