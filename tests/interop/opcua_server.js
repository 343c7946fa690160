// A node-opcua server on loopback: node opcua_server.js '{"port": 4840, "folder": "pki", ...}'
// It prints one line of JSON when ready, trusts each certificate file that is named on its input,
// and ends when that closes.
const fs = require("fs");
const path = require("path");
const readline = require("readline");
const ua = require("node-opcua");

const { port, folder, tags = 250, limit = 100, open = false } = JSON.parse(process.argv[2]);
const { DataType, MessageSecurityMode, SecurityPolicy, StatusCodes, VariantArrayType } = ua;

const SMALL = { receiveBufferSize: 8192, sendBufferSize: 8192, maxMessageSize: 65536, maxChunkCount: 8 };

function manager(name) {
  const rootFolder = path.join(folder, name);
  return new ua.OPCUACertificateManager({ rootFolder, automaticallyAcceptUnknownCertificate: open });
}

function populate(space) {
  const namespace = space.registerNamespace("urn:plant");
  const boiler = namespace.addFolder(space.rootFolder.objects, { browseName: "Boiler" });
  const bulk = namespace.addFolder(space.rootFolder.objects, { browseName: "Bulk" });
  const add = (name, type, value, organizedBy = boiler) => {
    const array = Array.isArray(value);
    const node = namespace.addVariable({
      organizedBy, browseName: name, nodeId: `s=${name}`, dataType: type, valueRank: array ? 1 : -1,
    });
    const arrayType = array ? VariantArrayType.Array : VariantArrayType.Scalar;
    node.setValueFromSource({ dataType: DataType[type], arrayType, value });
    return node;
  };
  for (let number = 0; number < tags; number++) {
    // Filling a folder takes quadratic time, and the large runs don't browse.
    add(`T${number}`, "Double", number + 0.5, number < 1000 ? bulk : null);
  }

  // Listing this folder takes more than one message of a small server.
  const wide = namespace.addFolder(space.rootFolder.objects, { browseName: "Wide" });
  for (let number = 0; number < 150; number++) add(`${number}`.padEnd(190, "w"), "Double", 1, wide);

  for (const type of ["SByte", "Int16", "Int32", "Float"]) add(type, type, -7);
  for (const type of ["Byte", "UInt16", "UInt32", "UInt64"]) add(type, type, 200);
  add("Boolean", "Boolean", true);
  add("String", "String", "Süd");
  add("Profile", "Double", [1.5, 2.5, 3.5]);
  const five = { dataType: DataType.Double, value: 5 };
  add("Failed", "Double", 0).setValueFromSource(five, StatusCodes.BadSensorFailure);
  add("Doubtful", "Double", 0).setValueFromSource(five, StatusCodes.UncertainSensorNotAccurate);
  const counter = add("Counter", "UInt32", 0);
  let count = 0;
  setInterval(() => counter.setValueFromSource({ dataType: DataType.UInt32, value: ++count }), 50);
  namespace.addAnalogDataItem({
    organizedBy: boiler, browseName: "Drum temperature", nodeId: "s=TT101", dataType: "Double",
    engineeringUnits: ua.standardUnits.degree_celsius, engineeringUnitsRange: { low: 0, high: 400 },
  }).setValueFromSource({ dataType: DataType.Double, value: 311 });
}

async function main() {
  const policies = ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"];
  const server = new ua.OPCUAServer({
    port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    securityModes: [MessageSecurityMode.SignAndEncrypt, ...(open ? [MessageSecurityMode.None] : [])],
    securityPolicies: [...policies, ...(open ? ["None"] : [])].map((name) => SecurityPolicy[name]),
    allowAnonymous: open,
    transportSettings: open ? undefined : { adjustTransportLimits: () => SMALL },
    userManager: { isValidUser: (name, password) => name === "reader" && password === "s3cret" },
    serverCertificateManager: manager("applications"),
    userCertificateManager: manager("users"),
    serverCapabilities: {
      operationLimits: {
        maxNodesPerRead: limit, maxNodesPerBrowse: limit, maxMonitoredItemsPerCall: limit,
      },
    },
  });
  await server.initialize();
  populate(server.engine.addressSpace);
  await server.start();
  console.log(JSON.stringify({ certificate: server.certificateFile }));
  readline
    .createInterface({ input: process.stdin })
    .on("line", (file) => server.serverCertificateManager.trustCertificate(fs.readFileSync(file)))
    .on("close", () => process.exit(0));
}

main();
