const spec = await (await fetch("openapi.json")).json();
// Requests go to where this page came from, whatever prefix a proxy has added.
spec.servers = [{ url: new URL(".", location.href).href.slice(0, -1) }];
// Without a validator, Swagger UI sends nothing to the internet.
SwaggerUIBundle({ spec, dom_id: "#api", validatorUrl: null, defaultModelsExpandDepth: 0 });
