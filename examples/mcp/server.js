// An MCP server that knows nothing of tokens. Usage: node server.js PORT
import { createServer } from "node:http";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";

function whoami({ requestInfo }) {
  const text = requestInfo.headers["x-auth-subject"];
  return { content: [{ type: "text", text }] };
}

async function serve(request, response) {
  const server = new McpServer({ name: "example", version: "1.0.0" });
  server.registerTool("whoami", { description: "Says who is calling" }, whoami);
  const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
  response.on("close", () => server.close());
  await server.connect(transport);
  await transport.handleRequest(request, response);
}

createServer(serve).listen(Number(process.argv[2]), "127.0.0.1");
