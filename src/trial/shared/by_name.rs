//! How serde stores the types that come from outside `trial`: by their names, which do not change.

use rustix::io::Errno;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::finding::Code;
use crate::format::Call;

/// A type that is stored as another.
pub trait Stored: Sized {
    type Form: Serialize + for<'a> Deserialize<'a>;

    fn form(&self) -> Self::Form;
    fn from_form(form: Self::Form) -> Option<Self>;
}

pub fn serialize<T: Stored, S: Serializer>(value: &T, out: S) -> Result<S::Ok, S::Error> {
    value.form().serialize(out)
}

pub fn deserialize<'a, T: Stored, D: Deserializer<'a>>(from: D) -> Result<T, D::Error> {
    T::from_form(T::Form::deserialize(from)?).ok_or(D::Error::custom("unknown name"))
}

impl Stored for Call {
    type Form = String;

    fn form(&self) -> String {
        self.name().into()
    }

    fn from_form(name: String) -> Option<Self> {
        Self::named(&name)
    }
}

impl Stored for Code {
    type Form = String;

    fn form(&self) -> String {
        self.info().name.into()
    }

    fn from_form(name: String) -> Option<Self> {
        Self::ALL.iter().copied().find(|code| code.info().name == name)
    }
}

impl Stored for Errno {
    type Form = i32;

    fn form(&self) -> i32 {
        self.raw_os_error()
    }

    fn from_form(number: i32) -> Option<Self> {
        (1..4096).contains(&number).then(|| Self::from_raw_os_error(number))
    }
}

impl<T: Stored> Stored for Vec<T> {
    type Form = Vec<T::Form>;

    fn form(&self) -> Self::Form {
        self.iter().map(T::form).collect()
    }

    fn from_form(forms: Self::Form) -> Option<Self> {
        forms.into_iter().map(T::from_form).collect()
    }
}

impl<T: Stored> Stored for Option<T> {
    type Form = Option<T::Form>;

    fn form(&self) -> Self::Form {
        self.as_ref().map(T::form)
    }

    fn from_form(form: Self::Form) -> Option<Self> {
        form.map_or(Some(None), |form| T::from_form(form).map(Some))
    }
}

impl<A: Stored, B: Stored> Stored for (A, B) {
    type Form = (A::Form, B::Form);

    fn form(&self) -> Self::Form {
        (self.0.form(), self.1.form())
    }

    fn from_form((one, other): Self::Form) -> Option<Self> {
        A::from_form(one).zip(B::from_form(other))
    }
}
