"""Independent opinions on what each tag should read; `interface` has their contract."""
