"""What a client may hold, in each encoding."""

from hypothesis import strategies as st

STRINGS = {
    "text": st.text(max_size=12),
    "hex": st.binary(max_size=12).map(lambda data: data.hex().upper()),
    "domain": st.text("abzABZ019.-_*", max_size=14),
    "url": st.builds(
        "{}{}".format,
        st.sampled_from(["/x", "ws://a/", "HTTP://b\u00fc:80/", "a.b:1/", "//[::1]/", "0x7f.1/"]),
        st.text("/.%2eE*^| \\?\u00e9\0", max_size=10),
    ),
    "ip": st.ip_addresses().map(str),
    "geo": st.builds("{},{}".format, st.floats(-90, 90), st.floats(-180, 180)),
}
