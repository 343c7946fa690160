// `decode`: a JSON list of base64 payloads on stdin, to JSON. `rebirth`: a request, as bytes.
const codec = require("sparkplug-payload").get("spBv1.0");

if (process.argv[2] === "rebirth") {
  const metrics = [{ name: "Node Control/Rebirth", type: "Boolean", value: true }];
  process.stdout.write(codec.encodePayload({ timestamp: Date.now(), metrics }));
} else {
  const payloads = JSON.parse(require("fs").readFileSync(0, "utf8"));
  const decoded = payloads.map((text) => codec.decodePayload(Buffer.from(text, "base64")));
  console.log(JSON.stringify(decoded, (_, value) => (value?.toNumber ? value.toNumber() : value)));
}
