// A node-opcua client. Arguments: a folder for its certificates. Each line on stdin is a JSON
// request, such as ["read", [nodeId, ...]], and gets one line that starts with "reply ".
const path = require("path");
const readline = require("readline");
const opcua = require("node-opcua");

const notified = [];
let client, session;

const plain = (data) => ({
  value: data.value.value,
  status: data.statusCode.name,
  time: data.sourceTimestamp,
});

const requests = {
  async connect(url, policy, userName, password) {
    await client?.disconnect();
    client = opcua.OPCUAClient.create({
      applicationName: "historian",
      securityMode: policy === "None" ? "None" : "SignAndEncrypt",
      securityPolicy: policy,
      connectionStrategy: { maxRetry: 0 },
      clientCertificateManager: new opcua.OPCUACertificateManager({
        rootFolder: path.join(process.argv[2], "pki"),
        automaticallyAcceptUnknownCertificate: true,
      }),
    });
    await client.connect(url);
    const login = userName ? { type: opcua.UserTokenType.UserName, userName, password } : undefined;
    session = await client.createSession(login);
    return session.readNamespaceArray();
  },
  async browse(nodeId) {
    const { references } = await session.browse(nodeId);
    return Object.fromEntries(references.map((to) => [to.browseName.name, to.nodeId.toString()]));
  },
  async read(nodeIds) {
    return (await session.read(nodeIds.map((nodeId) => ({ nodeId })))).map(plain);
  },
  async write(nodeId) {
    const value = { value: { dataType: opcua.DataType.Double, value: 99 } };
    return (await session.write({ nodeId, attributeId: opcua.AttributeIds.Value, value })).name;
  },
  async subscribe(nodeId) {
    const subscription = await session.createSubscription2({
      requestedPublishingInterval: 50,
      requestedLifetimeCount: 6000,
      publishingEnabled: true,
    });
    const filter = new opcua.DataChangeFilter({
      trigger: opcua.DataChangeTrigger.StatusValue,
      deadbandType: opcua.DeadbandType.Absolute,
      deadbandValue: 100,
    });
    const item = opcua.ClientMonitoredItem.create(
      subscription,
      { nodeId, attributeId: opcua.AttributeIds.Value },
      { samplingInterval: 0, queueSize: 100, filter },
      opcua.TimestampsToReturn.Both,
    );
    item.on("changed", (data) => notified.push(plain(data)));
    await new Promise((resolve) => item.once("initialized", resolve));
  },
  async notified(count) {
    for (let turn = 0; turn < 1500 && notified.length < count; turn++) {
      await new Promise((resolve) => setTimeout(resolve, 20));
    }
    return notified;
  },
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [name, ...parameters] = JSON.parse(line);
    const reply = await requests[name](...parameters).catch((error) => `error: ${error.message}`);
    console.log("reply", JSON.stringify(reply ?? null));
  }
  process.exit(0);
})();
