//! Finding the floats that JSON lacks. `serde_json` writes them as `null`, and says nothing.

use serde::ser::{self, Error as _, Serialize, Serializer};
use serde_json::Error;

type Checked = Result<(), Error>;

pub(super) fn check(value: &(impl Serialize + ?Sized)) -> Checked {
    value.serialize(Finite)
}

/// Writes nothing, and fails at an infinity or a NaN.
struct Finite;

macro_rules! accept {
    ($($method:ident($($argument:ty),*);)*) => {$(
        fn $method(self, $(_: $argument),*) -> Checked {
            Ok(())
        }
    )*};
}

macro_rules! enter {
    ($($method:ident($($argument:ty),*);)*) => {$(
        fn $method(self, $(_: $argument),*) -> Result<Self, Error> {
            Ok(self)
        }
    )*};
}

macro_rules! descend {
    ($receiver:ty: $($method:ident($($argument:ty),*);)*) => {$(
        fn $method<T>(self: $receiver, $(_: $argument,)* value: &T) -> Checked
        where
            T: Serialize + ?Sized,
        {
            check(value)
        }
    )*};
}

type Label = &'static str;

impl Serializer for Finite {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    fn serialize_f32(self, float: f32) -> Checked {
        self.serialize_f64(float.into())
    }

    fn serialize_f64(self, float: f64) -> Checked {
        match float.is_finite() {
            true => Ok(()),
            false => Err(Error::custom("JSON cannot hold an infinity or a NaN")),
        }
    }

    accept! {
        serialize_i8(i8); serialize_i16(i16); serialize_i32(i32); serialize_i64(i64);
        serialize_u8(u8); serialize_u16(u16); serialize_u32(u32); serialize_u64(u64);
        serialize_i128(i128); serialize_u128(u128);
        serialize_bool(bool); serialize_char(char); serialize_str(&str); serialize_bytes(&[u8]);
        serialize_none(); serialize_unit(); serialize_unit_struct(Label);
        serialize_unit_variant(Label, u32, Label);
    }

    descend! { Self:
        serialize_some();
        serialize_newtype_struct(Label);
        serialize_newtype_variant(Label, u32, Label);
    }

    enter! {
        serialize_seq(Option<usize>);
        serialize_tuple(usize);
        serialize_tuple_struct(Label, usize);
        serialize_tuple_variant(Label, u32, Label, usize);
        serialize_map(Option<usize>);
        serialize_struct(Label, usize);
        serialize_struct_variant(Label, u32, Label, usize);
    }
}

macro_rules! compound {
    ($($kind:ident { $($methods:tt)* })*) => {$(
        impl ser::$kind for Finite {
            type Ok = ();
            type Error = Error;

            descend!(&mut Self: $($methods)*);
            accept!(end(););
        }
    )*};
}

compound! {
    SerializeSeq { serialize_element(); }
    SerializeTuple { serialize_element(); }
    SerializeTupleStruct { serialize_field(); }
    SerializeTupleVariant { serialize_field(); }
    SerializeMap { serialize_key(); serialize_value(); }
    SerializeStruct { serialize_field(Label); }
    SerializeStructVariant { serialize_field(Label); }
}
