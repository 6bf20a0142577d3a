//! The versions of SOAP and WS-Addressing, and their namespaces.

/// The versions of SOAP and of WS-Addressing that a client writes, as in .NET's `MessageVersion`.
/// A worker reads them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MessageVersion {
    /// SOAP 1.2 with WS-Addressing 1.0, which every stock queue binding uses.
    #[default]
    Soap12Addressing10,
    /// SOAP 1.1 with WS-Addressing 1.0.
    Soap11Addressing10,
    /// SOAP 1.2 with the WS-Addressing of August 2004.
    Soap12Addressing2004,
    /// SOAP 1.1 with the WS-Addressing of August 2004.
    Soap11Addressing2004,
    /// SOAP 1.1 alone, as in `BasicHttpBinding`. Only HTTP carries its action.
    Soap11,
    /// SOAP 1.2 alone. Only HTTP carries its action.
    Soap12,
}

pub(crate) const SOAP_11: &str = "http://schemas.xmlsoap.org/soap/envelope/";
pub(crate) const SOAP_12: &str = "http://www.w3.org/2003/05/soap-envelope";
pub(crate) const ADDRESSING_10: &str = "http://www.w3.org/2005/08/addressing";
pub(crate) const ADDRESSING_2004: &str = "http://schemas.xmlsoap.org/ws/2004/08/addressing";
/// The namespace in which WCF puts the action when a binding has no addressing.
pub(crate) const ADDRESSING_NONE: &str = "http://schemas.microsoft.com/ws/2005/05/addressing/none";

impl MessageVersion {
    const ALL: [Self; 6] = [
        Self::Soap12Addressing10,
        Self::Soap11Addressing10,
        Self::Soap12Addressing2004,
        Self::Soap11Addressing2004,
        Self::Soap11,
        Self::Soap12,
    ];

    pub(crate) fn from_namespaces(namespaces: (&str, Option<&str>)) -> Option<Self> {
        Self::ALL.into_iter().find(|version| version.namespaces() == namespaces)
    }

    /// The namespaces of the envelope, and of its addressing.
    pub(crate) fn namespaces(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::Soap12Addressing10 => (SOAP_12, Some(ADDRESSING_10)),
            Self::Soap11Addressing10 => (SOAP_11, Some(ADDRESSING_10)),
            Self::Soap12Addressing2004 => (SOAP_12, Some(ADDRESSING_2004)),
            Self::Soap11Addressing2004 => (SOAP_11, Some(ADDRESSING_2004)),
            Self::Soap11 => (SOAP_11, None),
            Self::Soap12 => (SOAP_12, None),
        }
    }
}
