// A plant's OPC UA server, on node-opcua. Settings come as one JSON argument, and commands as JSON lines on stdin.
const settings = JSON.parse(process.argv[2]);
const TrueDate = Date;
const aheadMs = 1000 * (settings.ahead_s || 0);
globalThis.Date = new Proxy(TrueDate, {
  construct: (target, given) => (given.length ? new target(...given) : new target(target.now() + aheadMs)),
  get: (target, name) => (name === "now" ? () => target.now() + aheadMs : target[name]),
});
const opcua = require("node-opcua");

async function main() {
  const secured = Boolean(settings.secured);
  const server = new opcua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: settings.port,
    securityModes: [secured ? opcua.MessageSecurityMode.SignAndEncrypt : opcua.MessageSecurityMode.None],
    securityPolicies: [secured ? opcua.SecurityPolicy.Basic256Sha256 : opcua.SecurityPolicy.None],
    serverCertificateManager: new opcua.OPCUACertificateManager({ rootFolder: `${settings.folder}/pki` }),
    userCertificateManager: new opcua.OPCUACertificateManager({ rootFolder: `${settings.folder}/users` }),
    serverCapabilities: settings.capabilities || {},
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const folder = space.getOwnNamespace().addFolder("ObjectsFolder", { browseName: "Field" });
  const nodes = {};
  const commands = {
    add(tag) {
      const definition = { componentOf: folder, browseName: tag, nodeId: `s=${tag}`, dataType: "Double" };
      nodes[tag] = space.getOwnNamespace().addVariable(definition);
      if (settings.history) space.installHistoricalDataNode(nodes[tag]);
    },
    write(tag, value) {
      nodes[tag].setValueFromSource({ dataType: "Double", value }, opcua.StatusCodes.Good, new Date());
    },
  };
  settings.tags.forEach((tag) => (commands.add(tag), commands.write(tag, 50)));
  await server.start();
  console.log("done");
  for await (const line of require("readline").createInterface({ input: process.stdin })) {
    const [name, ...given] = JSON.parse(line);
    commands[name](...given);
    console.log("done");
  }
  process.exit(0);
}
main();
