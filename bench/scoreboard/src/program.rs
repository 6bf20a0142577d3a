//! The contenders.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Program {
    Wirecall,
    Bare,
    Ruststream,
    Shove,
    Watermill,
}

impl Program {
    pub fn name(self) -> &'static str {
        match self {
            Self::Wirecall => "wirecall",
            Self::Bare => "bare client",
            Self::Ruststream => "ruststream",
            Self::Shove => "shove",
            Self::Watermill => "Watermill",
        }
    }

    pub fn is_peer(self) -> bool {
        !matches!(self, Self::Wirecall | Self::Bare)
    }
}
